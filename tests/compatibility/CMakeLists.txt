if(HITHER_SANITIZE)
  return()
endif()

file(GLOB sources CONFIGURE_DEPENDS conversation/*.cpp)
add_executable(conversation ${sources})
target_compile_options(conversation PRIVATE ${HITHER_WARNINGS} -O0)
target_include_directories(conversation PRIVATE ${PROJECT_SOURCE_DIR}/tests)
target_link_libraries(conversation PRIVATE hither_client)

hither_script_tests(compatibility)
