safius_test(fs safius_fs safius_storaged safius_lhashd)
