add_executable(safius-bench-populate populate.cc)
target_compile_options(safius-bench-populate PRIVATE -O0)
target_link_libraries(safius-bench-populate PRIVATE safius_testing safius_nbd_volmgr)
set_target_properties(safius-bench-populate PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
