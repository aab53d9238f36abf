file(GLOB sources CONFIGURE_DEPENDS *.cc)
if(SAFIUS_FUZZ)
  add_executable(safius-fuzz ${sources})
else()
  # Only so that clang-tidy finds their compile commands.
  add_library(safius-fuzz OBJECT EXCLUDE_FROM_ALL ${sources})
endif()
target_link_libraries(safius-fuzz PRIVATE safius_testing safius_storaged safius_tools OpenSSL::Crypto)
if(NOT SAFIUS_FUZZ)
  return()
endif()

safius_unify(safius-fuzz)
target_precompile_headers(safius-fuzz REUSE_FROM safius_precompiled)
target_compile_options(safius-fuzz PRIVATE -fPIC)
# With fixed addresses, a seeded run repeats itself, and Clang 14's runtime starts on every kernel.
target_link_options(safius-fuzz PRIVATE -fsanitize=fuzzer -no-pie)
set_target_properties(safius-fuzz PROPERTIES POSITION_INDEPENDENT_CODE OFF
                      RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)

# keep_sources(FOLDER PATTERN...) leaves a folder's library with only the sources that match. The
# linker names whatever a target needs besides.
function(keep_sources folder)
  list(JOIN ARGN "|" wanted)
  get_target_property(all safius_${folder} SOURCES)
  set(kept)
  foreach(source IN LISTS all)
    if(source MATCHES "/${folder}/(${wanted})\\.cc$")
      list(APPEND kept ${source})
    elseif(source MATCHES "^(.*\\.pb)\\.cc$")
      list(APPEND kept ${CMAKE_MATCH_1}.h)
    endif()
  endforeach()
  set_target_properties(safius_${folder} PROPERTIES SOURCES "${kept}")
endfunction()

keep_sources(common armour bytes options result text crypto/.* http/url statements/.* metrics/metrics
             "ledger/(draft|entry|ledger|merkle_hash|merkle_map|rules)"
             "os/(clock|disk|endpoint|interrupt|leveldb_log|secrecy)"
             "wire/(channel|message|secure|storage.pb|tls|tls_context)")
keep_sources(storaged base index_rows pack_format pack_reader rule_book
             "s3/(object_names|replies|settings)")
keep_sources(nbd_volmgr inode.pb inode_codec profile rollback seen "blocks/(codec|load_check)"
             "commit/(local_log|log_state|repair_stream)" "people/(delegate|own_key)"
             "tree/(content|node)")
keep_sources(lhashd commit_payload tables "checkpoint/(checkpoint_reader|page)" proof/.*
             "group/(etcd_messages|log_format)")
keep_sources(fs acl directory_page directory_tree inode_check mount_options)
keep_sources(tools "people/(dates|invite_format)" site/card_format)
