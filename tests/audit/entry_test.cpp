#include "audit/entry.h"

#include <gtest/gtest.h>

namespace hither::audit {
namespace {

using namespace std::chrono_literals;

Entry renaming() {
  return Entry::parse(R"({"time":"1970-01-02T00:00:01.000002Z","event":"change.rename","volume":"work@1f",)"
                      R"("client":"abcdef","client_name":"laptop","from":"/a/b\n","path":"/c/\ufffd",)"
                      R"("path_hex":"2f632fff","size":7})")
      .value_or(Entry());
}

TEST(AuditEntry, HasTheExactBytesOfEachName) {
  const Entry entry = renaming();
  EXPECT_EQ(entry.time.time_since_epoch(), 24h + 1s + 2us);
  EXPECT_EQ(entry.event, "change.rename");
  EXPECT_EQ(entry.field("from"), "/a/b\n");
  EXPECT_EQ(entry.field("path"), "/c/\xff");
  EXPECT_EQ(entry.field("path_hex"), "");
  EXPECT_EQ(entry.field("size"), "7");
}

TEST(AuditEntry, ALineWithoutATimeOrAnEventIsDamaged) {
  for (const char* line : {"", "[]", R"({"time":"20)", R"({"time":3,"event":"gc.run"})",
                           R"({"time":"9999-03-01T00:00:00.000000Z","event":"gc.run"})",
                           R"({"time":"2026-03-01T00:00:00.000000Z"})"}) {
    EXPECT_FALSE(Entry::parse(line)) << line;
  }
}

TEST(AuditFilter, MatchesWholeWordsAndWholeNamesInAPath) {
  const Entry entry = renaming();
  const std::vector<Filter> admitting{{},
                                      {.events = {"gc", "change"}},
                                      {.events = {"change.rename"}},
                                      {.volume = "work"},
                                      {.client = "abc"},
                                      {.client = "laptop"},
                                      {.path = "/"},
                                      {.path = "/a"},
                                      {.path = "/c/\xff"},
                                      {.since = entry.time, .until = entry.time}};
  const std::vector<Filter> refusing{{.events = {"change.re"}},
                                     {.volume = "wor"},
                                     {.client = "lap"},
                                     {.path = "/a/b"},
                                     {.since = entry.time + 1us},
                                     {.until = entry.time - 1us},
                                     {.events = {"change"}, .volume = "other"}};
  for (const Filter& filter : admitting) {
    EXPECT_TRUE(filter.admits(entry)) << &filter - admitting.data();
  }
  for (const Filter& filter : refusing) {
    EXPECT_FALSE(filter.admits(entry)) << &filter - refusing.data();
  }
}

TEST(AuditFilter, PassesOverALineUnparsedOnlyIfItCannotMatch) {
  const std::string line = R"({"time":"1970-01-01T00:00:01.000000Z","event":"change.create","path":"/é"})";
  const std::chrono::system_clock::time_point time(1s);
  EXPECT_TRUE(
      (Filter{.events = {"gc", "change"}, .path = "/é", .since = time, .until = time}.may_admit(line)));
  EXPECT_FALSE(Filter{.events = {"gc"}}.may_admit(line));
  EXPECT_FALSE(Filter{.client = "laptop"}.may_admit(line));
  EXPECT_FALSE(Filter{.since = time + 1us}.may_admit(line));
  EXPECT_TRUE(Filter{.path = "/\n"}.may_admit(R"({"time":"1970-01-01T00:00:01.000000Z","path":"/\u000a"})"));
  EXPECT_TRUE(Filter{.events = {"gc"}}.may_admit(R"({"time":"19)"));
}

}  // namespace
}  // namespace hither::audit
