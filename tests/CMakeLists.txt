find_package(GTest REQUIRED)

# Test code may include from every folder, and from tests/support.
add_library(safius_testing INTERFACE)
target_include_directories(safius_testing INTERFACE ${PROJECT_SOURCE_DIR})
target_compile_options(safius_testing INTERFACE ${SAFIUS_WARNINGS})
target_link_libraries(safius_testing INTERFACE safius_common GTest::gtest)

safius_precompile(safius_test_precompiled FLAGS -O0 HEADERS <gtest/gtest.h>)
target_link_libraries(safius_test_precompiled PRIVATE GTest::gtest)

# safius_test(NAME LIBRARY...) makes one GoogleTest program from the sources in this directory.
function(safius_test name)
  file(GLOB sources CONFIGURE_DEPENDS *.cc)
  add_executable(${name}_test ${sources})
  safius_unify(${name}_test)
  # GoogleTest's macros take several times longer to compile with optimisation.
  target_compile_options(${name}_test PRIVATE -O0 -fPIC)
  target_precompile_headers(${name}_test REUSE_FROM safius_test_precompiled)
  target_link_libraries(${name}_test PRIVATE safius_testing GTest::gtest_main ${ARGN})
  set_target_properties(${name}_test PROPERTIES POSITION_INDEPENDENT_CODE OFF
                        RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
  add_test(NAME ${name} COMMAND ${name}_test)
endfunction()

file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt unit/*/CMakeLists.txt)
foreach(suite IN LISTS suites)
  cmake_path(GET suite PARENT_PATH directory)
  add_subdirectory(${directory})
endforeach()
