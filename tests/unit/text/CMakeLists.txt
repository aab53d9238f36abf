safius_test(text safius_common)
