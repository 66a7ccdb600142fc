# The sanitizers cannot follow its threads, and replace the same functions of the C library as it does.
if(NOT HITHER_SANITIZE)
  hither_test(simulation hither_client hither_server)
  target_compile_options(simulation_test PRIVATE -O1)
endif()
