file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
safius_library(common SOURCES ${sources})
file(GLOB protos CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} wire/*.proto)
safius_protos(common ${protos})
target_link_libraries(safius_common
  PUBLIC fmt::fmt tl::expected Threads::Threads
  PRIVATE Boost::program_options OpenSSL::SSL PkgConfig::CRYPTOPP spdlog::spdlog ${LEVELDB_LIBRARY})
target_link_libraries(safius_common PRIVATE PkgConfig::SYSTEMD prometheus-cpp::pull CURL::libcurl)

if(SAFIUS_IPSEC_MB AND IPSEC_MB_LIBRARY)
  target_compile_definitions(safius_common PRIVATE SAFIUS_HAVE_IPSEC_MB)
  target_link_libraries(safius_common PRIVATE ${IPSEC_MB_LIBRARY})
endif()
