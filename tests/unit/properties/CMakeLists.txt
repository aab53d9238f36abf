find_library(RAPIDCHECK_LIBRARY rapidcheck REQUIRED)
safius_test(properties safius_fs safius_storaged safius_lhashd ${RAPIDCHECK_LIBRARY})
