find_package(GTest REQUIRED)
include(GoogleTest)

# hither_test_over_quic(NAME FILTER): runs those tests of NAME_test once more, with names that begin with "quic.".
function(hither_test_over_quic name filter)
  gtest_discover_tests(${name}_test DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES TEST_PREFIX quic.
                       TEST_FILTER "${filter}" PROPERTIES LABELS ${name} TIMEOUT 300 ENVIRONMENT HITHER_TRANSPORT=quic)
endfunction()

file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(suite ${suites})
  cmake_path(GET suite PARENT_PATH folder)
  add_subdirectory(${folder})
endforeach()
