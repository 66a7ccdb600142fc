# How every library and test program of the project is declared.

# Designated initialisers leave fields at their defaults on purpose.
set(HITHER_WARNINGS -Wall -Wextra -Wconversion -Werror -Wno-missing-field-initializers)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  # g++ 12 sees an overlapping memcpy in `"text" + std::string`.
  list(APPEND HITHER_WARNINGS -Wno-restrict)
endif()

# hither_library(NAME): the library hither_NAME, from the sources of the current folder.
function(hither_library name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  add_library(hither_${name} STATIC ${sources})
  target_include_directories(hither_${name} PUBLIC ${PROJECT_SOURCE_DIR}/src)
  target_compile_options(hither_${name} PRIVATE ${HITHER_WARNINGS})
endfunction()

# hither_program(NAME SOURCE...): a program that runs a client or a server. Their many small records cost a
# third of all their time in glibc's allocator. The sanitizers bring their own.
pkg_check_modules(JEMALLOC REQUIRED IMPORTED_TARGET jemalloc)
function(hither_program name)
  add_executable(${name} ${ARGN})
  target_compile_options(${name} PRIVATE ${HITHER_WARNINGS})
  if(NOT HITHER_SANITIZE)
    target_link_libraries(${name} PRIVATE -Wl,--push-state,--no-as-needed PkgConfig::JEMALLOC -Wl,--pop-state)
    target_link_options(${name} PRIVATE LINKER:--undefined=malloc_conf,--export-dynamic-symbol=malloc_conf)
  endif()
endfunction()

# Builds every suite but e2e: those that also run under the sanitizers.
add_custom_target(core_tests)

# hither_test(NAME LIBRARY...): the program NAME_test, from the sources of the current folder. Its tests
# carry the ctest label NAME. Each is a process, but for those that the pattern HITHER_IN_ONE_PROCESS matches.
function(hither_test name)
  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  add_executable(${name}_test ${sources})
  # Test code takes far longer to optimise than to run.
  target_compile_options(${name}_test PRIVATE ${HITHER_WARNINGS} -O0)
  target_link_libraries(${name}_test PRIVATE ${ARGN} hither_test_support GTest::gmock GTest::gtest_main)
  if(HITHER_IN_ONE_PROCESS)
    set(filter TEST_FILTER "-${HITHER_IN_ONE_PROCESS}")
    add_test(NAME ${name}.InOneProcess COMMAND ${name}_test --gtest_filter=${HITHER_IN_ONE_PROCESS})
    set_tests_properties(${name}.InOneProcess PROPERTIES LABELS ${name} TIMEOUT 300)
  endif()
  gtest_discover_tests(${name}_test DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES ${filter}
                       PROPERTIES LABELS ${name} TIMEOUT 300)
  if(NOT name STREQUAL "e2e")
    add_dependencies(core_tests ${name}_test)
  endif()
endfunction()

# hither_script_tests(NAME): a test for each function test_* of the current folder's
# *_test.sh, with the ctest label NAME.
function(hither_script_tests name)
  file(GLOB scripts CONFIGURE_DEPENDS *_test.sh)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${scripts})
  foreach(script ${scripts})
    file(STRINGS ${script} functions REGEX "^test_[a-z0-9_]+\\(\\)")
    list(TRANSFORM functions REPLACE "^test_([a-z0-9_]+).*" "\\1")
    foreach(function ${functions})
      add_test(NAME ${name}.${function}
               COMMAND env HITHER_BUILD_DIR=${PROJECT_BINARY_DIR} bash ${script} test_${function})
      set_tests_properties(${name}.${function} PROPERTIES LABELS ${name} TIMEOUT 300 SKIP_RETURN_CODE 77)
    endforeach()
  endforeach()
endfunction()
