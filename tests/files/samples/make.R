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

# What a working session leaves behind (needs survival, MatchIt and bit64).
latin1 <- iconv(study$region, "UTF-8", "latin1")
kinds <- data.frame(
  down = 4:1,
  spelled = as.character(c(10L, NA, 30L, 40L)),
  sorted = sort(c(2.5, 1, 4, 3)),
  marked = latin1[1:4],
  unmarked = `Encoding<-`(latin1[1:4], "unknown"),
  quoted = c("why?", "a\\b \"c\"", "", "x\ny"),
  admit = as.POSIXct("2020-01-01 23:30", "America/New_York") + c(0, NA, 86400 * 180, 0),
  far = as.Date(c("9999-12-31", NA, "1600-02-29", "2020-01-01")),
  stay = as.difftime(c(26, 1, 2, 3), units = "hours"),
  code = haven::labelled_spss(c("a", "X", "b", "a"), c(Refused = "X"), na_values = "X"),
  score = haven::labelled_spss(c(1, 97, 99, 2), na_range = c(97, 99)),
  long = bit64::as.integer64(c("9007199254740993", NA, "1", "2"))
)
kinds$os <- survival::Surv(c(5, 8, 2, 9), c(1, 0, 1, 1))
kinds$inner <- data.frame(a = 1:4, b = c(TRUE, NA, FALSE, TRUE))
kinds$drugs <- list("a", c("b", "c"), NULL, 1:2)
kinds$clock <- strptime(c("2021-03-04 05:06:07", NA, "1969-12-31 23:00:00", NA), "%F %T", "UTC")
fit <- suppressWarnings(glm(smoker ~ y, binomial, study))
others <- list(raw(3), 1i, sum, Negate, 1:1e9, quote(a + b), new.env(), getClass("numeric"))
save(fit, others, kinds, file = "session.RData", compress = "xz")
text <- list(raw(2), 1i, compiler::cmpfun(function(x) x + 1))
save(text, kinds, file = "ascii.rda", ascii = TRUE, compress = "bzip2")
saveRDS(kinds, "version2.rds", version = 2)
saveRDS(data.frame(y = 1:2, z = 0:1, y = 3:4, check.names = FALSE), "repeated.rds")
m <- MatchIt::matchit(smoker ~ y, study, distance = "mahalanobis")
saveRDS(m, "matchit.rds")
save(m, study, file = "matchit.rda")
