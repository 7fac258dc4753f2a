# Writes three made-up loans with haven, a writer independent of the pandas readers under test.
# Run in this folder: Rscript write_saved.R
library(haven)
loans <- data.frame(
  loan_id = c("001", "002", "003"),
  start = as.Date(c("2006-02-15", "2006-03-01", "1959-12-31")),
  seen = as.POSIXct(c("2010-09-01 23:59:00", NA, "2012-01-31 00:00:00"), tz = "UTC"),
  ltv = c(0.8, 0.95, NA),
  units = c(0, 1, 180000),
  remark = c("Do\u00f1a Ana", "a longer remark here", "")
)
write_xpt(loans, "loans.xpt", version = 5)
suppressWarnings(write_sas(loans, "loans.sas7bdat"))
write_dta(loans, "loans.dta")
