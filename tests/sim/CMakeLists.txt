# TSan needs the threads and mutexes that the simulation replaces.
if(SAFIUS_SANITIZE MATCHES thread)
  return()
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
add_executable(safius-sim ${sources})
target_compile_options(safius-sim PRIVATE -fPIC)
target_precompile_headers(safius-sim REUSE_FROM safius_precompiled)
target_link_libraries(safius-sim PRIVATE safius_testing safius_storaged safius_lhashd
                                         ${LEVELDB_LIBRARY})
# Fixed addresses make the printed stacks usable.
target_link_options(safius-sim PRIVATE -no-pie)
set_target_properties(safius-sim PROPERTIES POSITION_INDEPENDENT_CODE OFF
                      RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)

# world/replacements.cc says why each of these is replaced.
function(safius_replace name symbol)
  target_link_options(safius-sim PRIVATE LINKER:--wrap=${symbol})
  set_property(SOURCE world/replacements.cc APPEND PROPERTY COMPILE_DEFINITIONS ${name}="${symbol}")
endfunction()
safius_replace(PROCESS_ID getpid)
safius_replace(HOST_NAME gethostname)
safius_replace(DEFAULT_ENV _ZN7leveldb3Env7DefaultEv)
safius_replace(SIGN _ZN8CryptoPP5Donna12ed25519_signEPKhmS2_S2_Ph)
safius_replace(VERIFY _ZN8CryptoPP5Donna17ed25519_sign_openEPKhmS2_S2_)
safius_replace(OPEN_DATABASE
  _ZN6safius8Database4openERNS_4DiskERKNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEEbRKNS0_6TuningE)
