# Writes the made-up study in this folder. Run it here: Rscript make.R (needs haven).
# study.xls is study.csv saved in the old Excel format.
study <- data.frame(
  subclass = factor(rep(c("1.1", "1.10", "007", "7"), each = 2)),
  z = factor(rep(c("treated", "control"), 4)),
  y = c(1500.25, 0.1, -3.5, 12345.5, 2.3, 0, 7, 1.1),
  age = c(30L, 41L, NA, 52L, 28L, 33L, 60L, 45L),
  income = c(1200, 980, 45000, 1300, 2100, 3300, 870, 1250000),
  region = c("Zürich", "Genève", "Bern", NA, "Zürich", "Bern", "Bern", "Genève"),
  smoker = c(TRUE, FALSE, FALSE, TRUE, TRUE, FALSE, TRUE, FALSE),
  born = as.Date("1980-01-05") + 400 * 0:7
)
write.csv(study, "study.csv")
write.table(study, "study.txt")
saveRDS(study, "study.rds")
seed <- 1:3
save(study, seed, file = "study.rda")
plain <- transform(study, subclass = as.character(subclass), z = as.character(z))
haven::write_sas(plain, "study.sas7bdat")
haven::write_xpt(plain, "study.xpt")

odd <- tibble::tibble(
  z = haven::labelled(c(1, 0, 1, 0), c(Ineligible = 0, Eligible = 1)),
  age = haven::labelled_spss(c(30, 90, 99, 41), c("90 or more" = 90), na_values = 99),
  event = factor(c(1, 0, 0, 1)),
  site = factor(c(3, 1, 2, 1)),
  dose = ordered(c("low", "high", "low", NA), levels = c("low", "high")),
  scaled = scale(c(1, 2, 3, NA)),
  named = c(a = 0.5, b = 1.5, c = NA, d = 2),
  pair = factor(c(a = "1.1", b = "1.1", c = NA, d = "1.10"))
)
save(odd, study, file = "two.rda")
saveRDS(list(call = "matchit"), "model.rds")
