add_library(safius_peer STATIC peer.cc)
target_compile_options(safius_peer PUBLIC -O0)
target_link_libraries(safius_peer PUBLIC safius_testing safius_nbd_volmgr)

add_executable(safius-test-peer main.cc forged_requests.cc forged_commits.cc)
target_link_libraries(safius-test-peer PRIVATE safius_peer)

add_executable(safius-test-rogue rogue_main.cc rogue.cc accomplice.cc)
target_link_libraries(safius-test-rogue PRIVATE safius_peer safius_fs safius_storaged)

add_executable(safius-test-vandal vandal_main.cc)
target_link_libraries(safius-test-vandal PRIVATE safius_peer safius_tools)

add_executable(safius-test-greedy greedy_main.cc limit_trials.cc floods.cc)
target_link_libraries(safius-test-greedy PRIVATE safius_peer)

set_target_properties(safius-test-peer safius-test-rogue safius-test-vandal safius-test-greedy
  PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
