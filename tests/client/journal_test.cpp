#include "client/journal.h"

#include <gmock/gmock.h>

#include <atomic>
#include <filesystem>
#include <fstream>
#include <map>
#include <thread>

#include "base/bytes.h"
#include "support/expect.h"
#include "support/file_size_limit.h"
#include "support/temp_folder.h"

namespace hither::client {
namespace {

namespace fs = std::filesystem;
using ::testing::AnyOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

Result<void> skip(std::string_view /*record*/, std::uint64_t /*position*/, std::uint32_t /*length*/) {
  return {};
}

std::string read_place(const Journal::Place& place, std::size_t length) {
  std::string bytes(length, '\0');
  must(read_at(*place.file, place.offset, bytes));
  return bytes;
}

void overwrite(const std::string& path, const std::string& bytes) { std::ofstream(path) << bytes; }

class JournalTest : public ::testing::Test {
 protected:
  /// Ends the writer as a crash would, and returns the records that an adopter finds.
  std::vector<std::string> recover() {
    journal_.reset();
    std::vector<std::string> records;
    journal_ = must(Journal::adopt(folder_, [&](std::string_view record, std::uint64_t, std::uint32_t) {
      records.emplace_back(record);
      return Result<void>();
    }));
    return records;
  }

  /// Appends a record that fills its segment.
  std::uint64_t fill(std::string_view record) {
    return must(journal_->append(record, std::string(32 * kMiB, 'x')));
  }

  [[nodiscard]] std::vector<std::string> segments() const {
    std::vector<std::string> paths;
    for (const std::string& name : must(list_folder(folder_))) {
      if (name.ends_with(".log")) {
        paths.push_back(folder_ + "/" + name);
      }
    }
    return paths;
  }

  [[nodiscard]] std::map<std::string, std::uintmax_t> sizes() const {
    std::map<std::string, std::uintmax_t> sizes;
    for (const auto& entry : fs::directory_iterator(folder_)) {
      sizes[entry.path()] = entry.file_size();
    }
    return sizes;
  }

  TempFolder temp_;
  std::string folder_ = temp_.path("state/journal");
  std::unique_ptr<Journal> journal_ = must(Journal::create(folder_));
};

TEST_F(JournalTest, AnAdopterFindsEveryRecordAndItsDataAcrossSegments) {
  using Record = std::tuple<std::string, std::uint64_t, std::uint32_t>;
  EXPECT_GT(journal_->end(), 0);
  const std::string data = random_bytes(kMiB);
  std::vector<Record> written;
  for (std::uint32_t index = 0; index < 80; ++index) {
    const std::uint32_t length = index % 8 == 0 ? 0 : static_cast<std::uint32_t>(kMiB) - index;
    const std::string record(index, 'r');
    const std::uint64_t position = must(journal_->append(record, data.substr(0, length)));
    EXPECT_EQ(journal_->end(), position + length);
    EXPECT_TRUE(read_place(journal_->locate(position), length) == data.substr(0, length));
    written.emplace_back(record, position, length);
  }
  EXPECT_OK(journal_->prepare_sync()());
  EXPECT_EQ(segments().size(), 3);
  const std::uint64_t end = journal_->end();
  journal_.reset();

  std::vector<Record> found;
  journal_ = must(
      Journal::adopt(folder_, [&](std::string_view record, std::uint64_t position, std::uint32_t length) {
        found.emplace_back(record, position, length);
        return Result<void>();
      }));
  EXPECT_EQ(found, written);
  EXPECT_EQ(journal_->end(), end);
  for (const auto& [record, position, length] : found) {
    EXPECT_TRUE(read_place(journal_->locate(position + (length / 2)), length / 2) ==
                data.substr(length / 2, length / 2));
  }
}

TEST_F(JournalTest, ATailTornOrChangedAtAnyByteIsDropped) {
  must(journal_->append("first", "one"));
  const std::size_t first_end = fs::file_size(segments()[0]);
  must(journal_->append("second", "two"));
  const std::string path = segments()[0];
  const std::string whole = must(read_file(path));
  for (std::size_t offset = 0; offset < whole.size(); ++offset) {
    const std::vector<std::string> expected(offset < first_end ? 0 : 1, "first");
    overwrite(path, whole.substr(0, offset));
    EXPECT_EQ(recover(), expected) << offset;
    if (offset < 8 || offset >= 12) {  // Not the version.
      std::string changed = whole;
      changed[offset] = static_cast<char>(~changed[offset]);
      overwrite(path, changed);
      EXPECT_EQ(recover(), expected) << offset;
    }
  }
  overwrite(path, whole + std::string(100, '\0'));
  EXPECT_THAT(recover(), ElementsAre("first", "second"));
}

TEST_F(JournalTest, ARecordCountsOnlyAtItsOwnPosition) {
  must(journal_->append("first", ""));
  const std::size_t first_end = fs::file_size(segments()[0]);
  must(journal_->append("second", ""));
  const std::string whole = must(read_file(segments()[0]));
  overwrite(segments()[0], whole + whole.substr(first_end));
  EXPECT_THAT(recover(), ElementsAre("first", "second"));
}

TEST_F(JournalTest, NothingAfterAMissingOrTornSegmentIsVisited) {
  fill("a");
  must(journal_->append("b", ""));
  fill("c");
  must(journal_->append("d", ""));
  const auto paths = segments();
  fs::resize_file(paths[1], kMiB);
  EXPECT_THAT(recover(), ElementsAre("a", "b"));
  fs::remove(paths[1]);
  EXPECT_THAT(recover(), ElementsAre("a"));
  fs::remove(paths[0]);
  EXPECT_THAT(recover(), IsEmpty());
}

TEST_F(JournalTest, DiscardsWholeSegmentsAndTheirPlacesStayReadable) {
  const std::uint64_t first = fill("a");
  const std::uint64_t second = must(journal_->append("b", "data"));
  const Journal::Place place = journal_->locate(first);
  EXPECT_FALSE(journal_->discard_before(first));
  journal_->discard_before(journal_->end())();
  EXPECT_EQ(segments().size(), 1);
  EXPECT_EQ(read_place(place, 3), "xxx");
  EXPECT_EQ(read_place(journal_->locate(second), 4), "data");
  EXPECT_THAT(recover(), ElementsAre("b"));
}

TEST_F(JournalTest, AppendsGoOnAfterEverythingIsDiscarded) {
  fill("a");
  journal_->discard_before(journal_->end())();
  EXPECT_THAT(segments(), IsEmpty());
  must(journal_->append("b", ""));
  EXPECT_THAT(recover(), ElementsAre("b"));
}

TEST_F(JournalTest, ADiscardedSegmentThatComesBackHidesNothing) {
  fill("a");
  fill("b");
  const std::uint64_t kept = must(journal_->append("c", ""));
  const std::string oldest = segments()[0];
  fs::create_hard_link(oldest, temp_.path("saved"));
  journal_->discard_before(kept)();
  fs::rename(temp_.path("saved"), oldest);
  EXPECT_THAT(recover(), ElementsAre("c"));
  EXPECT_OK(journal_->remove());
  EXPECT_FALSE(fs::exists(folder_));
}

TEST_F(JournalTest, SyncedRecordsSurviveTheTearingOfASegmentWhoseDiscardNeverRan) {
  fill("a");
  const std::uint64_t kept = must(journal_->append("b", ""));
  EXPECT_TRUE(journal_->discard_before(kept));
  EXPECT_OK(journal_->prepare_sync()());
  fs::resize_file(segments()[0], 100);
  EXPECT_THAT(recover(), ElementsAre("b"));
}

TEST_F(JournalTest, AFailedAppendLeavesTheLogAsItWas) {
  must(journal_->append("a", "data"));
  const std::uint64_t end = journal_->end();
  const std::uintmax_t size = fs::file_size(segments()[0]);
  {
    const FileSizeLimit limit(1000);
    EXPECT_ERRNO(journal_->append("into the old segment", std::string(2000, 'x')), EFBIG);
    EXPECT_ERRNO(journal_->append("into a new one", std::string(2000, 'x')), EFBIG);
  }
  EXPECT_EQ(journal_->end(), end);
  EXPECT_EQ(fs::file_size(segments()[0]), size);
  EXPECT_EQ(read_place(journal_->locate(must(journal_->append("b", "more"))), 4), "more");
  EXPECT_THAT(recover(), ElementsAre("a", "b"));
}

TEST_F(JournalTest, AfterAFailedAppendAllItsSpaceCanBeFreed) {
  must(journal_->append("a", "data"));
  {
    const FileSizeLimit limit(1000);
    EXPECT_ERRNO(journal_->append("b", std::string(2000, 'x')), EFBIG);
  }
  journal_->discard_before(journal_->end())();
  EXPECT_THAT(segments(), IsEmpty());
}

TEST_F(JournalTest, OneFromANewerReleaseIsRefusedAndLeftUntouched) {
  fill("a");
  must(journal_->append("b", ""));
  journal_.reset();
  const std::string newer = must(read_file(segments()[1])).replace(11, 1, "\x02");
  overwrite(segments()[1], newer);
  const auto before = sizes();
  const auto adopted =
      Journal::adopt(folder_, [](auto...) -> Result<void> { return fail(EINVAL, "visited"); });
  ASSERT_FALSE(adopted);
  EXPECT_EQ(adopted.error().code, ENOTSUP);
  EXPECT_THAT(adopted.error().message, HasSubstr("newer release"));
  EXPECT_EQ(sizes(), before);
  EXPECT_EQ(must(read_file(segments()[1])), newer);
}

TEST_F(JournalTest, AVisitorsErrorEndsTheAdoptionAndLosesNothing) {
  must(journal_->append("a", ""));
  journal_.reset();
  EXPECT_ERRNO(Journal::adopt(folder_, [](auto...) -> Result<void> { return fail(EBADMSG); }), EBADMSG);
  EXPECT_THAT(recover(), ElementsAre("a"));
}

TEST_F(JournalTest, HasOneOwnerAtATime) {
  EXPECT_ERRNO(Journal::adopt(folder_, skip), EWOULDBLOCK);
  EXPECT_ERRNO(Journal::create(folder_), EEXIST);
  EXPECT_THAT(recover(), IsEmpty());
  EXPECT_ERRNO(Journal::adopt(folder_, skip), EWOULDBLOCK);
  EXPECT_OK(journal_->remove());
  EXPECT_ERRNO(Journal::adopt(folder_, skip), ENOENT);
}

TEST_F(JournalTest, TasksThatRunAfterRemovalDoNothing) {
  fill("a");
  const auto discard = journal_->discard_before(journal_->end());
  const auto sync = journal_->prepare_sync();
  EXPECT_OK(journal_->remove());
  journal_ = must(Journal::create(folder_));
  must(journal_->append("b", ""));
  discard();
  EXPECT_OK(sync());
  EXPECT_THAT(recover(), ElementsAre("b"));
}

TEST_F(JournalTest, AFolderFromAnInterruptedCreateIsAnEmptyJournal) {
  folder_ = temp_.path("bare");
  fs::create_directory(folder_);
  EXPECT_THAT(recover(), IsEmpty());
  EXPECT_OK(journal_->remove());
  EXPECT_FALSE(fs::exists(folder_));
}

TEST_F(JournalTest, AnInterruptedRemovalLeavesNoRecords) {
  must(journal_->append("a", ""));
  const std::string obstacle = folder_ + "/0000000000000000.log";
  fs::create_directory(obstacle);
  EXPECT_FALSE(journal_->remove());
  fs::remove(obstacle);
  ASSERT_EQ(segments().size(), 1);
  EXPECT_THAT(recover(), IsEmpty());
  EXPECT_OK(journal_->remove());
  EXPECT_FALSE(fs::exists(folder_));
}

TEST_F(JournalTest, AnAdopterNeverGetsOneThatIsBeingMadeOrRemoved) {
  const std::string contested = temp_.path("contested");
  const std::jthread adopter([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      const auto adopted = Journal::adopt(contested, skip);
      ASSERT_FALSE(adopted);
      ASSERT_THAT(adopted.error().code, AnyOf(ENOENT, EWOULDBLOCK));
    }
  });
  for (int round = 0; round < 30; ++round) {
    const auto made = must(Journal::create(contested));
    must(made->append("a", ""));
    must(made->remove());
  }
}

TEST_F(JournalTest, RacingAdoptersReplayAnOrphanOnce) {
  for (int round = 0; round < 20; ++round) {
    must(journal_->append("a", ""));
    journal_.reset();
    std::atomic<int> visits = 0;
    const auto adopt = [&] {
      const auto adopted = Journal::adopt(folder_, [&](auto...) {
        ++visits;
        return Result<void>();
      });
      if (adopted) {
        EXPECT_OK((*adopted)->remove());
      } else {
        EXPECT_THAT(adopted.error().code, AnyOf(ENOENT, EWOULDBLOCK));
      }
    };
    std::jthread rival(adopt);
    adopt();
    rival.join();
    EXPECT_EQ(visits, 1);
    journal_ = must(Journal::create(folder_));
  }
}

}  // namespace
}  // namespace hither::client
