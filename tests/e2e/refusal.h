#pragma once

#include <gtest/gtest.h>

#include <algorithm>

#include "e2e/process.h"

namespace hither::e2e {

/// The command fails with no result, and with one line that mentions the cause. Returns that line.
inline std::string expect_sentence(const Command& command, const std::string& cause, int status = 1) {
  const Outcome outcome = run(command);
  SCOPED_TRACE(::testing::PrintToString(command.words) + ": " + outcome.errors);
  EXPECT_EQ(outcome.status, status);
  EXPECT_EQ(outcome.output, "");
  EXPECT_EQ(std::ranges::count(outcome.errors, '\n'), 1);
  EXPECT_TRUE(outcome.errors.contains(cause)) << "should mention: " << cause;
  return outcome.errors;
}

/// The same, with the next step after a semicolon.
inline void expect_refusal(const Command& command, const std::string& cause, int status = 1) {
  const std::string sentence = expect_sentence(command, cause, status);
  EXPECT_TRUE(sentence.contains("; ")) << sentence;
}

}  // namespace hither::e2e
