"""Which weights apply outside a fit. Weights belong to a model, but they describe the book."""

from hazards.market.options import Section


class Weighting(Section):
    """Each hazard model's `weights`. It is empty if no model has any."""

    by_model: dict[str, str | None]

    @property
    def columns(self) -> list[str]:
        return sorted({column for column in self.by_model.values() if column})

    @property
    def of_book(self) -> str | None:
        """The column on which all weighted models agree."""
        return self.columns[0] if len(self.columns) == 1 else None

    def for_model(self, model: str) -> str | None:
        """The weights of the loans that a model projects: its own, or else the book's."""
        return self.by_model.get(model) or self.of_book

    @property
    def statement(self) -> str:
        """How figures of the whole book are weighted. Empty in a study without weights."""
        if self.of_book:
            return f"Loans are weighted by {self.of_book}."
        if self.columns:
            return (
                f"Loans are not weighted, since the models name different weights "
                f"({', '.join(self.columns)}): this describes the file, not the book it came from."
            )
        return ""

    def warnings_for(self, model: str) -> list[str]:
        """What to know of a projection or back-test whose model has no weights of its own."""
        if not self.columns or self.by_model.get(model):
            return []
        if self.of_book and model in self.by_model:
            return [f"{self.statement} Model {model} is fitted without them, and may be biased."]
        return [] if self.of_book else [self.statement]
