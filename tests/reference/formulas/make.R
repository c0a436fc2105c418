# R's columns for terms of a formula, on 40 rows and on 6 new ones: Rscript make.R
library(splines)
set.seed(1)
n <- 46
data <- data.frame(
  x = c(round(rnorm(40), 2), -2.6, -1, 0.15, 0.35, 1, 2.1),
  p = round(runif(n, 0.05, 0.95), 3),
  k = rep_len(2:7, n),
  tied = c(rep(0, 22), 1:18, 0:4, 19),
  heaped = c(1:8, rep(9, 24), 10:17, 0, 5, 9, 9.5, 12, 18),
  g = rep_len(c("a", "b", "c", "b"), n),
  digit = rep_len(c("1", "2", "10"), n),
  flag = rep_len(c(TRUE, FALSE, FALSE, TRUE, TRUE), n)
)
terms <- c(
  'I(k != "3")', 'I(k == "5" | flag)', "I(digit == 10)", "I(digit %in% c(1, 2))", 'I(k %in% c("2", "7"))',
  "I(factor(k) == 5)", 'I(factor(g) != "b")', "I(k %in% (c(1, 2) * 2))", "I(k %in% c(2, c(3, 4)))",
  'I(cut(p, c(0, 0.3, 0.6, 1), c("l", "m", "h"), ordered_result = TRUE) > "l")',
  "round(x, 1)", "round(x)", "round(p, digits = 2)", "round(x * 100, -1)", "trunc(x)", "ceiling(x)",
  "as.integer(x * 3)", "as.numeric(ordered(k))", 'as.numeric(ordered(g, c("c", "a", "b")))',
  "as.numeric(cut(p, c(0, 0.3, 0.6, 1)))", "as.logical(k %% 2)", "I(x %% 0.7)", "I(x %/% 0.7)",
  "pnorm(x, 1, 2)", "pnorm(x, sd = 2, lower.tail = FALSE, log.p = TRUE)", "qnorm(p, 1, 2, FALSE)",
  "qnorm(log(p), log.p = TRUE)", "plogis(x, 1, 2, FALSE, TRUE)", "qlogis(p, scale = 3, lower.tail = FALSE)",
  "log(p, 2)", "pmin(x, p, 0.5)", "ifelse(flag, x, 2)",
  "scale(x)", "scale(x, center = FALSE)", "scale(x, center = 1, scale = 2)", "scale(x, scale = FALSE)", "poly(x, 3)", "poly(x, 2, raw = TRUE)",
  "bs(x)", "bs(x, 5)", "bs(x, knots = c(0, 1), degree = 2)", "bs(x, df = 5, Boundary.knots = c(-1, 1))",
  "bs(x, df = 3, degree = 1, intercept = FALSE)", "bs(tied, df = 6)",
  "ns(x, 3)", "ns(x, knots = c(0, 1))", "ns(x, df = 3, Boundary.knots = c(-1, 1))", "ns(tied, df = 4)",
  "ns(-tied, df = 4)", "ns(heaped, df = 4)", "ns(heaped, df = 3)",
  "cut(k, 3)", "cut(k, 4, right = FALSE, include.lowest = TRUE)", "cut(k, 3, labels = FALSE)",
  "cut(p, c(0, 1 / 3, 1), dig.lab = 2)", 'cut(p, c(0, 0.3, 0.6, 1), labels = c("out", "in", "out"))',
  "cut(k, c(2, 4, 7), include.lowest = TRUE)",
  'relevel(factor(k), ref = "4")', "relevel(factor(g), 2)", "relevel(factor(k * 10), ref = 3)",
  'factor(g, c("c", "b", "a"))', 'factor(g, c("a", "b", "c"), c("b", "a", "a"))', "factor(k, levels = c(7, 6, 5, 4, 3, 2))",
  'interaction(g, flag, drop = TRUE, sep = "_")', "C(factor(g), contr.sum)", "C(factor(g), contr.helmert)",
  "C(factor(g), contr.poly)", "C(factor(g), contr.SAS)", "x:flag", "x:I(scale(p, center = 0.5, scale = 2) > 0)", "I(ordered(k) > 5)", 'I(flag == "TRUE")',
  "flag + x:flag", "p:I(x > 0)", "x * flag"
)
answers <- lapply(terms, function(term) suppressWarnings({
  fitted <- model.frame(as.formula(paste("~", term)), data[1:40, ])
  levels <- .getXlevels(terms(fitted), fitted)
  every <- model.frame(terms(fitted), data)
  columns <- model.matrix(terms(fitted), every)[, -1, drop = FALSE]
  list(levels = I(as.character(unlist(levels))), columns = unname(t(signif(columns, 12))))
}))
write.csv(data, "data.csv", row.names = FALSE)
jsonlite::write_json(setNames(answers, terms), "expected.json", digits = NA, null = "null")
