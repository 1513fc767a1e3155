# Writes the r_* files beside it: Rscript write_r_tables.R
runs <- data.frame(
  "wall height" = c(20.5, 1.125, 33, 40), ribs = c(2L, 0L, 3L, 1L),
  material = c("steel", "béton, armé", "steel", "steel"),
  mass = c(1234.5, 0.5, NA, 1e-7), stress = c(-210, 300, NA, 1e5), converged = c(TRUE, TRUE, NA, FALSE)
)
write.table(runs, "r_table.txt")
write.table(runs, "r_table_no_row_names.txt", row.names = FALSE)
write.table(runs, "r_table_commas.txt", sep = ",")
write.table(runs, "r_table_decimal_commas.txt", dec = ",")
write.table(runs, "r_table_unquoted.txt", sep = "\t", quote = FALSE)
write.table(cbind(runs, note = NA), "r_table_empty_last_column.txt", sep = ";", na = "")
write.csv(runs, "r_csv.txt")
write.csv2(runs, "r_csv2.txt")
rownames(runs) <- c(12, 7, 30, 4)
write.table(runs, "r_table_sorted.txt")
rownames(runs) <- c("first try", "b", "c", "d")
write.table(runs, "r_table_named.txt")
write.table(runs, "r_table_named_unquoted.txt", sep = "\t", quote = FALSE)
