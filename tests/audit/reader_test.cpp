#include "audit/reader.h"

#include <gmock/gmock.h>

#include <filesystem>
#include <fstream>
#include <numeric>
#include <thread>

#include "audit/entry.h"
#include "audit/log.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::audit {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

class AuditReader : public testing::Test {
 protected:
  void open(const LogOptions& options = {}) { log_ = must(Log::open(data_.path(), options)); }

  void note(int number) {
    log_->recorder().record("change.create", {{"n", number}});
    must(log_->flush());
  }

  /// With -1 for a damaged line.
  std::vector<int> news() {
    std::vector<int> found;
    must(reader_.read([&found](std::string_view line) {
      const std::optional<Entry> entry = Entry::parse(line);
      found.push_back(entry ? std::stoi(std::string(entry->field("n"))) : -1);
      return Result<void>();
    }));
    return found;
  }

  [[nodiscard]] std::string path(const std::string& ending = "") const {
    return data_.path("audit/audit.jsonl" + ending);
  }

  TempFolder data_;
  std::unique_ptr<Log> log_;
  Reader reader_{folder_in(data_.path())};
};

TEST_F(AuditReader, ReadsFilesInTheOrderOfTheirEventsWhateverTheyAreCalled) {
  open();
  for (int number = 1; const char* ending : {".2", "-20260301", ".1"}) {
    note(number++);
    std::filesystem::rename(path(), path(ending));
    ASSERT_OK(log_->reopen());
  }
  note(4);
  ASSERT_OK(replace_file(path(".3.gz"), "\x1f\x8b\n"));
  EXPECT_THAT(news(), ElementsAre(1, 2, 3, 4));
  EXPECT_EQ(reader_.compressed_files(), 1U);
  EXPECT_THAT(news(), IsEmpty());
}

TEST_F(AuditReader, FollowsARenamedFileForAsLongAsTheServerWritesToIt) {
  open();
  note(1);
  EXPECT_THAT(news(), ElementsAre(1));
  std::filesystem::rename(path(), path(".1"));
  ASSERT_OK(replace_file(path(), ""));
  note(2);
  EXPECT_THAT(news(), ElementsAre(2));
  note(3);
  ASSERT_OK(log_->reopen());
  note(4);
  EXPECT_THAT(news(), ElementsAre(3, 4));
}

TEST_F(AuditReader, ReadsTheEndOfAFileThatHasBeenRemoved) {
  open({.rotation = {.file_size = 100, .old_files = 0}});
  note(1);
  EXPECT_THAT(news(), ElementsAre(1));
  note(2);
  note(3);
  ASSERT_THAT(must(list_folder(data_.path("audit"))), ElementsAre("audit.jsonl"));
  EXPECT_THAT(news(), ElementsAre(2, 3));
}

TEST_F(AuditReader, RepeatsNothingOfAFileThatIsCopiedAndTruncated) {
  open();
  note(1);
  EXPECT_THAT(news(), ElementsAre(1));
  note(2);
  std::filesystem::copy(path(), path(".1"));
  std::filesystem::resize_file(path(), 0);
  note(3);
  note(4);
  EXPECT_THAT(news(), ElementsAre(2, 3, 4));
}

TEST_F(AuditReader, WaitsForTheEndOfALine) {
  open();
  note(1);
  std::ofstream(path(), std::ios::app) << R"({"time":"2026-03-01T00:00:00.000000Z","event":"gc.run",)";
  EXPECT_THAT(news(), ElementsAre(1));
  std::ofstream(path(), std::ios::app) << "\"n\":2}\nnonsense\n";
  EXPECT_THAT(news(), ElementsAre(2, -1));
}

TEST_F(AuditReader, MissesNothingWhileEveryEventRotatesTheLog) {
  std::vector<int> expected(150);
  std::iota(expected.begin(), expected.end(), 0);
  open({.rotation = {.file_size = 1, .old_files = 1000}});
  std::atomic<bool> is_done = false;
  const std::jthread writer([&] {
    std::ranges::for_each(expected, [this](int number) { note(number); });
    is_done = true;
  });
  std::vector<int> found;
  for (bool is_last = false; !is_last;) {
    is_last = is_done;
    std::ranges::copy(news(), std::back_inserter(found));
  }
  EXPECT_EQ(found, expected);
}

}  // namespace
}  // namespace hither::audit
