if(NOT HITHER_SANITIZE)
  hither_script_tests(packaging)
endif()
