"""The loan-level files of Freddie Mac and Fannie Mae."""
