# safius_precompile(NAME FLAGS ... HEADERS ...) precompiles the usual headers and HEADERS, for
# targets with the same flags to reuse. Parsing them takes half the time of compiling a file.
function(safius_precompile name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "FLAGS;HEADERS")
  file(CONFIGURE OUTPUT ${name}.cc CONTENT "")
  add_library(${name} OBJECT ${CMAKE_CURRENT_BINARY_DIR}/${name}.cc)
  target_compile_options(${name} PRIVATE ${arg_FLAGS})
  target_link_libraries(${name} PRIVATE fmt::fmt protobuf::libprotobuf-lite)
  set(headers
      <fmt/core.h> <google/protobuf/extension_set.h> <google/protobuf/generated_message_util.h>
      <google/protobuf/message_lite.h> <google/protobuf/repeated_field.h>
      <algorithm> <array> <atomic> <chrono> <condition_variable> <deque> <filesystem> <functional>
      <list> <map> <memory> <mutex> <optional> <random> <set> <span> <string> <thread>
      <unordered_map> <unordered_set> <variant> <vector>)
  target_precompile_headers(${name} PRIVATE ${headers} ${arg_HEADERS})
endfunction()

safius_precompile(safius_precompiled)

# safius_unify(TARGET) has SAFIUS_UNITY compile a target's sources of each directory together.
function(safius_unify target)
  if(NOT SAFIUS_UNITY)
    return()
  endif()
  get_target_property(sources ${target} SOURCES)
  foreach(source IN LISTS sources)
    cmake_path(GET source PARENT_PATH directory)
    cmake_path(GET directory FILENAME group)
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${group})
  endforeach()
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
endfunction()

# safius_library(FOLDER SOURCES ... [USES FOLDER...]) makes the target safius_FOLDER.
#
# The target sees only its own headers and those of the folders that it USES: each folder is reached
# through a link in an include directory of its own, and the source root is on no include path.
function(safius_library folder)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "SOURCES;USES")
  set(view ${PROJECT_BINARY_DIR}/include/${folder})
  file(MAKE_DIRECTORY ${view})
  file(CREATE_LINK ${PROJECT_SOURCE_DIR}/${folder} ${view}/${folder} SYMBOLIC)

  add_library(safius_${folder} STATIC ${arg_SOURCES})
  target_include_directories(safius_${folder} PUBLIC ${view})
  target_compile_options(safius_${folder} PRIVATE ${SAFIUS_WARNINGS})
  target_precompile_headers(safius_${folder} REUSE_FROM safius_precompiled)
  safius_unify(safius_${folder})
  list(TRANSFORM arg_USES PREPEND safius_)
  target_link_libraries(safius_${folder} PUBLIC ${arg_USES})
endfunction()

# safius_program(NAME FOLDER SOURCE...) makes and installs a program on top of a folder's library.
function(safius_program name folder)
  add_executable(${name} ${ARGN})
  target_compile_options(${name} PRIVATE ${SAFIUS_WARNINGS})
  target_compile_definitions(${name} PRIVATE SAFIUS_VERSION="${PROJECT_VERSION}")
  target_link_libraries(${name} PRIVATE safius_${folder})
  install(TARGETS ${name})
endfunction()

# safius_protos(FOLDER FILE...) adds Protobuf messages to a folder's library. wire/x.proto in common
# is included as "common/wire/x.pb.h".
function(safius_protos folder)
  set(generated ${PROJECT_BINARY_DIR}/generated/${folder})
  file(MAKE_DIRECTORY ${generated})
  foreach(proto IN LISTS ARGN)
    string(REGEX REPLACE "\\.proto$" "" stem ${generated}/${folder}/${proto})
    add_custom_command(
      OUTPUT ${stem}.pb.cc ${stem}.pb.h
      COMMAND protobuf::protoc --cpp_out=${generated} -I${PROJECT_SOURCE_DIR}
              ${CMAKE_CURRENT_SOURCE_DIR}/${proto}
      DEPENDS ${proto}
      VERBATIM)
    set_source_files_properties(${stem}.pb.cc PROPERTIES COMPILE_OPTIONS -w)
    target_sources(safius_${folder} PRIVATE ${stem}.pb.cc)
  endforeach()
  target_include_directories(safius_${folder} SYSTEM PUBLIC ${generated})
  target_link_libraries(safius_${folder} PUBLIC protobuf::libprotobuf-lite)
endfunction()
