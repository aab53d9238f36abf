add_executable(safius-test-peer main.cc peer.cc forged_requests.cc forged_commits.cc)
target_compile_options(safius-test-peer PRIVATE -O0)
target_link_libraries(safius-test-peer PRIVATE safius_testing safius_nbd_volmgr)
set_target_properties(safius-test-peer PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
