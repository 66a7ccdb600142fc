#include "base/text.h"

#include <gtest/gtest.h>

namespace hither {
namespace {

std::pair<std::string, bool> as_json(std::string_view bytes) {
  std::string json;
  const bool is_exact = append_json_string(json, bytes);
  return {json, is_exact};
}

TEST(OneLine, KeepsOrdinaryTextInAnyScript) {
  EXPECT_EQ(one_line("a\\b é 日本 \U0001F600 \uFFFD"), "a\\b é 日本 \U0001F600 \uFFFD");
}

TEST(OneLine, EscapesWhatSteersATerminalOrEndsALine) {
  EXPECT_EQ(one_line("\x1b[2J\r\n\u009b\u0085\u2028"), R"(\x1b[2J\x0d\x0a\xc2\x9b\xc2\x85\xe2\x80\xa8)");
  const std::string right_to_left{'\xe2', '\x80', '\xae'};
  EXPECT_EQ(one_line(right_to_left), R"(\xe2\x80\xae)");
}

TEST(OneLine, EscapesEveryKindOfBrokenUtf8) {
  EXPECT_EQ(one_line("\x9b \xc0\x8a \xed\xa0\x80 \xf4\x90\x80\x80 \xff \xc3 \xe2\x82"),
            R"(\x9b \xc0\x8a \xed\xa0\x80 \xf4\x90\x80\x80 \xff \xc3 \xe2\x82)");
}

TEST(OneLine, LeavesItsOwnOutputAlone) { EXPECT_EQ(one_line(one_line("a\n\xff")), R"(a\x0a\xff)"); }

TEST(JsonString, EscapesQuotesAndUnsafeCharacters) {
  EXPECT_EQ(as_json("a\"\\\n\x1b\x7f\u009bé"),
            std::pair(std::string(R"("a\"\\\u000a\u001b\u007f\u009bé")"), true));
}

TEST(JsonString, SaysWhenItHasReplacedBytes) {
  EXPECT_EQ(as_json("a\xff"), std::pair(std::string(R"("a\ufffd")"), false));
}

TEST(JsonString, IsMadeSafeInADocumentThatAnotherHasWritten) {
  EXPECT_EQ(with_safe_strings("{\"a\":\"\\n\x7f\u009bé\"}"), R"({"a":"\n\u007f\u009bé"})");
}

}  // namespace
}  // namespace hither
