#pragma once

#include <gtest/gtest.h>

#include <source_location>
#include <type_traits>
#include <utility>

#include "base/result.h"

namespace hither {
namespace expect_detail {

/// `error` is null for a success, and so is `expected_code` 0.
::testing::AssertionResult compare(const Error* error, int expected_code);

[[noreturn]] void end_test(const Error& error, std::source_location where);

template <typename T>
::testing::AssertionResult has_errno(const Result<T>& result, int code) {
  return compare(result ? nullptr : &result.error(), code);
}

}  // namespace expect_detail

/// The value. An error fails the test and ends it, by an exception, so this works in helpers too.
template <typename T>
T must(Result<T> result, std::source_location where = std::source_location::current()) {
  if (!result) {
    expect_detail::end_test(result.error(), where);
  }
  if constexpr (!std::is_void_v<T>) {
    return *std::move(result);
  }
}

}  // namespace hither

#define ASSERT_OK(...) ASSERT_TRUE(::hither::expect_detail::has_errno((__VA_ARGS__), 0))
#define EXPECT_OK(...) EXPECT_TRUE(::hither::expect_detail::has_errno((__VA_ARGS__), 0))

/// EXPECT_ERRNO(result, code)
#define EXPECT_ERRNO(...) EXPECT_TRUE(::hither::expect_detail::has_errno(__VA_ARGS__))
