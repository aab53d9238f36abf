cmake_minimum_required(VERSION 3.25)
project(safius VERSION 0.1.0 LANGUAGES CXX)

option(SAFIUS_TESTS "Build the tests and benchmarks" ON)
option(SAFIUS_WERROR "Treat warnings as errors" OFF)
option(SAFIUS_IPSEC_MB "Use libipsec-mb for SHA-256 and AES where it is installed" ON)
option(SAFIUS_UNITY "Compile each folder as one file at -O1, for a cheap first build" OFF)
option(SAFIUS_FUZZ "Instrument for libFuzzer, and leave out all but the parsers; needs Clang" OFF)
set(SAFIUS_SANITIZE "" CACHE STRING "Sanitizers to build with, as for -fsanitize=")

include(GNUInstallDirs)
include(cmake/compiler.cmake)
include(cmake/dependencies.cmake)
include(cmake/targets.cmake)

add_subdirectory(common)
add_subdirectory(storaged)
add_subdirectory(nbd_volmgr)
add_subdirectory(lhashd)
add_subdirectory(fs)
add_subdirectory(tools)
# The build's images/ is left to Makefile.appliance.
add_subdirectory(images manual)

if(SAFIUS_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
