safius_test(wire)
