add_executable(safius-test-disk failing_disk.cc)
target_compile_definitions(safius-test-disk PRIVATE FUSE_USE_VERSION=312)
target_compile_options(safius-test-disk PRIVATE ${SAFIUS_WARNINGS})
target_link_libraries(safius-test-disk PRIVATE PkgConfig::FUSE)
set_target_properties(safius-test-disk PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
