#include "audit/log.h"

#include <gmock/gmock.h>
#include <sys/stat.h>

#include <filesystem>
#include <nlohmann/json.hpp>
#include <sstream>
#include <thread>

#include "support/expect.h"
#include "support/file_size_limit.h"
#include "support/temp_folder.h"

namespace hither::audit {
namespace {

using Json = nlohmann::json;
using testing::ElementsAre;

class AuditLog : public testing::Test {
 protected:
  void open(const LogOptions& options = {}) {
    log_.reset();
    log_ = must(Log::open(data_.path(), options));
  }

  void note(int number) { log_->recorder().record("change.create", {{"n", number}}); }

  [[nodiscard]] std::string path(const std::string& ending = "") const {
    return data_.path("audit/audit.jsonl" + ending);
  }

  [[nodiscard]] std::vector<Json> events(const std::string& ending = "") const {
    std::vector<Json> found;
    std::istringstream text(must(read_file(path(ending))));
    for (std::string line; std::getline(text, line);) {
      found.push_back(Json::parse(line, nullptr, false));
    }
    return found;
  }

  /// With -1 for a line that is not a note.
  [[nodiscard]] std::vector<int> numbers(const std::string& ending = "") const {
    std::vector<int> found;
    for (const Json& event : events(ending)) {
      found.push_back(event.is_object() ? event.value("n", -1) : -1);
    }
    return found;
  }

  TempFolder data_;
  std::unique_ptr<Log> log_;
};

TEST_F(AuditLog, AnEventIsOneObjectWithItsTimeAndTypedFields) {
  open();
  const Recorder volume = log_->recorder().with({{"volume", "default"}});
  volume.record("change.write",
                {{"inode", ~std::uint64_t{0}}, {"shift", -2}, {"whole", true}, {"path", "/a"}, {"from", ""}});
  ASSERT_OK(log_->flush());
  Json event = events().at(0);
  EXPECT_THAT(event["time"].get<std::string>(), testing::MatchesRegex("[-0-9]{10}T[:0-9]{8}\\.[0-9]{6}Z"));
  event.erase("time");
  EXPECT_EQ(event, Json::parse(R"({"event":"change.write","volume":"default","inode":18446744073709551615,
                                   "shift":-2,"whole":true,"path":"/a"})"));
}

TEST_F(AuditLog, AnyNameStaysOneLineOfTextAndCanBeRecovered) {
  open();
  const std::string forged = "a\"}\n{\"event\":\"gc.run\"}\x1b[2J\u009b";
  log_->recorder().record("change.rename", {{"from", forged}, {"path", "b\xff"}});
  ASSERT_OK(log_->flush());
  EXPECT_THAT(must(read_file(path())), testing::MatchesRegex("[ -~]*\n"));
  const Json event = events().at(0);
  EXPECT_EQ(event["from"], forged);
  EXPECT_FALSE(event.contains("from_hex"));
  EXPECT_EQ(event["path"], "b\uFFFD");
  EXPECT_EQ(event["path_hex"], "62ff");
}

TEST_F(AuditLog, OnlyItsOwnerCanReadIt) {
  open();
  for (const std::string& made : {path(), data_.path("audit")}) {
    struct stat status{};
    ASSERT_EQ(stat(made.c_str(), &status), 0);
    EXPECT_EQ(status.st_mode & 077U, 0U) << made;
  }
}

TEST_F(AuditLog, ClosingWritesEverythingAndOpeningAppends) {
  open();
  note(1);
  const Recorder late = log_->recorder();
  open();
  late.record("change.create", {{"n", 0}});
  note(2);
  log_.reset();
  EXPECT_THAT(numbers(), ElementsAre(1, 2));
}

TEST_F(AuditLog, ALineThatACrashCutShortDoesNotSpoilTheNext) {
  ASSERT_OK(make_folders(data_.path("audit")));
  ASSERT_OK(replace_file(path(), R"({"time":"20)"));
  open();
  note(1);
  ASSERT_OK(log_->flush());
  EXPECT_THAT(numbers(), ElementsAre(-1, 1));
}

TEST_F(AuditLog, RotatesBySizeAndRemovesOnlyItsOwnOldestFiles) {
  open({.rotation = {.file_size = 1, .old_files = 2}});
  ASSERT_OK(replace_file(path(".1"), "another's"));
  for (int number = 1; number <= 5; ++number) {
    note(number);
    ASSERT_OK(log_->flush());
  }
  EXPECT_THAT(
      must(list_folder(data_.path("audit"))),
      ElementsAre("audit.jsonl", "audit.jsonl.000000000003", "audit.jsonl.000000000004", "audit.jsonl.1"));
  EXPECT_THAT(numbers(".000000000004"), ElementsAre(4));
  EXPECT_THAT(numbers(), ElementsAre(5));
}

TEST_F(AuditLog, GoesOnInARenamedFileUntilItIsToldToReopen) {
  open();
  note(1);
  std::filesystem::rename(path(), path(".1"));
  note(2);
  ASSERT_OK(log_->reopen());
  note(3);
  ASSERT_OK(log_->flush());
  EXPECT_THAT(numbers(".1"), ElementsAre(1, 2));
  EXPECT_THAT(numbers(), ElementsAre(3));
}

TEST_F(AuditLog, StartsANewFileIfItsOwnIsRemoved) {
  open();
  std::filesystem::remove_all(data_.path("audit"));
  note(1);
  ASSERT_OK(log_->flush());
  EXPECT_THAT(numbers(), ElementsAre(1));
}

TEST_F(AuditLog, AFileThatIsDeletedOnAFullDiskIsLetGoAndItsTornLineWrittenAgain) {
  open();
  {
    const FileSizeLimit limit(100);  // In the middle of the second line.
    note(0);
    note(1);
    EXPECT_ERRNO(log_->flush(), EFBIG);
    std::filesystem::remove(path());
    ASSERT_OK(log_->flush());
  }
  EXPECT_THAT(numbers(), ElementsAre(1));
}

TEST_F(AuditLog, EventsOutlastAFullDiskAndThoseThatFindNoRoomAreCounted) {
  constexpr int kEvents = 1000;
  open({.backlog_size = 4 * kKiB});
  {
    const FileSizeLimit limit(100);  // In the middle of the second line.
    note(0);
    note(1);
    EXPECT_ERRNO(log_->flush(), EFBIG);
    EXPECT_ERRNO(log_->health(), EFBIG);
    for (int number = 2; number < kEvents; ++number) {
      note(number);
    }
  }
  ASSERT_OK(log_->flush());
  EXPECT_OK(log_->health());
  const std::vector<Json> found = events();
  ASSERT_GT(found.size(), 50U);
  for (std::size_t index = 0; index + 1 < found.size(); ++index) {
    ASSERT_EQ(found[index]["n"], index);
  }
  EXPECT_EQ(found.back()["event"], "audit.dropped");
  EXPECT_EQ(found.back()["count"], kEvents - (found.size() - 1));
  EXPECT_EQ(found.back()["count"], log_->dropped());
}

TEST_F(AuditLog, ThreadsNeitherMixNorLoseLines) {
  constexpr int kEach = 2000;
  open();
  {
    std::vector<std::jthread> threads(4);
    for (std::jthread& thread : threads) {
      thread = std::jthread([this] {
        for (int number = 0; number < kEach; ++number) {
          note(7);
        }
      });
    }
  }
  log_.reset();
  EXPECT_EQ(numbers(), std::vector<int>(4 * kEach, 7));
}

}  // namespace
}  // namespace hither::audit
