#include "support/expect.h"

#include <fmt/core.h>

#include <cstring>
#include <stdexcept>
#include <string>

namespace hither::expect_detail {
namespace {

std::string name_of(int code) {
  const char* name = code == 0 ? "success" : strerrorname_np(code);
  return name != nullptr ? name : fmt::format("errno {}", code);
}

std::string outcome_of(const Error* error) {
  return error == nullptr ? name_of(0) : fmt::format("{}: {}", name_of(error->code), error->describe());
}

}  // namespace

::testing::AssertionResult compare(const Error* error, int expected_code) {
  if (expected_code == 0 ? error == nullptr : error != nullptr && error->code == expected_code) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure()
         << "expected " << name_of(expected_code) << ", got " << outcome_of(error);
}

void end_test(const Error& error, std::source_location where) {
  throw std::runtime_error(fmt::format("{}:{}: {}", where.file_name(), where.line(), outcome_of(&error)));
}

}  // namespace hither::expect_detail
