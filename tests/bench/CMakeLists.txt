add_executable(safius-bench-populate populate.cc)
target_compile_options(safius-bench-populate PRIVATE -O0)
target_link_libraries(safius-bench-populate PRIVATE safius_testing safius_nbd_volmgr)

add_executable(safius-bench-blocks tiny_blocks.cc)
target_link_libraries(safius-bench-blocks PRIVATE safius_peer)

add_executable(safius-bench-stores store_latency.cc)
target_link_libraries(safius-bench-stores PRIVATE safius_testing safius_nbd_volmgr)

set_target_properties(safius-bench-populate safius-bench-blocks safius-bench-stores PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
