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
    journal.reset();
    std::vector<std::string> records;
    journal = must(Journal::adopt(folder, [&](std::string_view record, std::uint64_t, std::uint32_t) {
      records.emplace_back(record);
      return Result<void>();
    }));
    return records;
  }

  /// Appends a record that fills its segment.
  std::uint64_t fill(std::string_view record) {
    return must(journal->append(record, std::string(32 * kMiB, 'x')));
  }

  [[nodiscard]] std::vector<std::string> segments() const {
    std::vector<std::string> paths;
    for (const std::string& name : must(list_folder(folder))) {
      if (name.ends_with(".log")) {
        paths.push_back(folder + "/" + name);
      }
    }
    return paths;
  }

  [[nodiscard]] std::map<std::string, std::uintmax_t> sizes() const {
    std::map<std::string, std::uintmax_t> sizes;
    for (const auto& entry : fs::directory_iterator(folder)) {
      sizes[entry.path()] = entry.file_size();
    }
    return sizes;
  }

  TempFolder temp;
  std::string folder = temp.path("state/journal");
  std::unique_ptr<Journal> journal = must(Journal::create(folder));
};

TEST_F(JournalTest, AnAdopterFindsEveryRecordAndItsDataAcrossSegments) {
  using Record = std::tuple<std::string, std::uint64_t, std::uint32_t>;
  EXPECT_GT(journal->end(), 0);
  const std::string data = random_bytes(kMiB);
  std::vector<Record> written;
  for (std::uint32_t index = 0; index < 80; ++index) {
    const std::uint32_t length = index % 8 == 0 ? 0 : static_cast<std::uint32_t>(kMiB) - index;
    const std::string record(index, 'r');
    const std::uint64_t position = must(journal->append(record, data.substr(0, length)));
    EXPECT_EQ(journal->end(), position + length);
    EXPECT_TRUE(read_place(journal->locate(position), length) == data.substr(0, length));
    written.emplace_back(record, position, length);
  }
  EXPECT_OK(journal->prepare_sync()());
  EXPECT_EQ(segments().size(), 3);
  const std::uint64_t end = journal->end();
  journal.reset();

  std::vector<Record> found;
  journal =
      must(Journal::adopt(folder, [&](std::string_view record, std::uint64_t position, std::uint32_t length) {
        found.emplace_back(record, position, length);
        return Result<void>();
      }));
  EXPECT_EQ(found, written);
  EXPECT_EQ(journal->end(), end);
  for (const auto& [record, position, length] : found) {
    EXPECT_TRUE(read_place(journal->locate(position + (length / 2)), length / 2) ==
                data.substr(length / 2, length / 2));
  }
}

TEST_F(JournalTest, ATailTornOrChangedAtAnyByteIsDropped) {
  must(journal->append("first", "one"));
  const std::size_t first_end = fs::file_size(segments()[0]);
  must(journal->append("second", "two"));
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
  must(journal->append("first", ""));
  const std::size_t first_end = fs::file_size(segments()[0]);
  must(journal->append("second", ""));
  const std::string whole = must(read_file(segments()[0]));
  overwrite(segments()[0], whole + whole.substr(first_end));
  EXPECT_THAT(recover(), ElementsAre("first", "second"));
}

TEST_F(JournalTest, NothingAfterAMissingOrTornSegmentIsVisited) {
  fill("a");
  must(journal->append("b", ""));
  fill("c");
  must(journal->append("d", ""));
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
  const std::uint64_t second = must(journal->append("b", "data"));
  const Journal::Place place = journal->locate(first);
  EXPECT_FALSE(journal->discard_before(first));
  journal->discard_before(journal->end())();
  EXPECT_EQ(segments().size(), 1);
  EXPECT_EQ(read_place(place, 3), "xxx");
  EXPECT_EQ(read_place(journal->locate(second), 4), "data");
  EXPECT_THAT(recover(), ElementsAre("b"));
}

TEST_F(JournalTest, AppendsGoOnAfterEverythingIsDiscarded) {
  fill("a");
  journal->discard_before(journal->end())();
  EXPECT_THAT(segments(), IsEmpty());
  must(journal->append("b", ""));
  EXPECT_THAT(recover(), ElementsAre("b"));
}

TEST_F(JournalTest, ADiscardedSegmentThatComesBackHidesNothing) {
  fill("a");
  fill("b");
  const std::uint64_t kept = must(journal->append("c", ""));
  const std::string oldest = segments()[0];
  fs::create_hard_link(oldest, temp.path("saved"));
  journal->discard_before(kept)();
  fs::rename(temp.path("saved"), oldest);
  EXPECT_THAT(recover(), ElementsAre("c"));
  EXPECT_OK(journal->remove());
  EXPECT_FALSE(fs::exists(folder));
}

TEST_F(JournalTest, SyncedRecordsSurviveTheTearingOfASegmentWhoseDiscardNeverRan) {
  fill("a");
  const std::uint64_t kept = must(journal->append("b", ""));
  EXPECT_TRUE(journal->discard_before(kept));
  EXPECT_OK(journal->prepare_sync()());
  fs::resize_file(segments()[0], 100);
  EXPECT_THAT(recover(), ElementsAre("b"));
}

TEST_F(JournalTest, AFailedAppendLeavesTheLogAsItWas) {
  must(journal->append("a", "data"));
  const std::uint64_t end = journal->end();
  const std::uintmax_t size = fs::file_size(segments()[0]);
  {
    const FileSizeLimit limit(1000);
    EXPECT_ERRNO(journal->append("into the old segment", std::string(2000, 'x')), EFBIG);
    EXPECT_ERRNO(journal->append("into a new one", std::string(2000, 'x')), EFBIG);
  }
  EXPECT_EQ(journal->end(), end);
  EXPECT_EQ(fs::file_size(segments()[0]), size);
  EXPECT_EQ(read_place(journal->locate(must(journal->append("b", "more"))), 4), "more");
  EXPECT_THAT(recover(), ElementsAre("a", "b"));
}

TEST_F(JournalTest, AfterAFailedAppendAllItsSpaceCanBeFreed) {
  must(journal->append("a", "data"));
  {
    const FileSizeLimit limit(1000);
    EXPECT_ERRNO(journal->append("b", std::string(2000, 'x')), EFBIG);
  }
  journal->discard_before(journal->end())();
  EXPECT_THAT(segments(), IsEmpty());
}

TEST_F(JournalTest, OneFromANewerReleaseIsRefusedAndLeftUntouched) {
  fill("a");
  must(journal->append("b", ""));
  journal.reset();
  const std::string newer = must(read_file(segments()[1])).replace(11, 1, "\x02");
  overwrite(segments()[1], newer);
  const auto before = sizes();
  const auto adopted =
      Journal::adopt(folder, [](auto...) -> Result<void> { return fail(EINVAL, "visited"); });
  ASSERT_FALSE(adopted);
  EXPECT_EQ(adopted.error().code, ENOTSUP);
  EXPECT_THAT(adopted.error().message, HasSubstr("newer release"));
  EXPECT_EQ(sizes(), before);
  EXPECT_EQ(must(read_file(segments()[1])), newer);
}

TEST_F(JournalTest, AVisitorsErrorEndsTheAdoptionAndLosesNothing) {
  must(journal->append("a", ""));
  journal.reset();
  EXPECT_ERRNO(Journal::adopt(folder, [](auto...) -> Result<void> { return fail(EBADMSG); }), EBADMSG);
  EXPECT_THAT(recover(), ElementsAre("a"));
}

TEST_F(JournalTest, HasOneOwnerAtATime) {
  EXPECT_ERRNO(Journal::adopt(folder, skip), EWOULDBLOCK);
  EXPECT_ERRNO(Journal::create(folder), EEXIST);
  EXPECT_THAT(recover(), IsEmpty());
  EXPECT_ERRNO(Journal::adopt(folder, skip), EWOULDBLOCK);
  EXPECT_OK(journal->remove());
  EXPECT_ERRNO(Journal::adopt(folder, skip), ENOENT);
}

TEST_F(JournalTest, TasksThatRunAfterRemovalDoNothing) {
  fill("a");
  const auto discard = journal->discard_before(journal->end());
  const auto sync = journal->prepare_sync();
  EXPECT_OK(journal->remove());
  journal = must(Journal::create(folder));
  must(journal->append("b", ""));
  discard();
  EXPECT_OK(sync());
  EXPECT_THAT(recover(), ElementsAre("b"));
}

TEST_F(JournalTest, AFolderFromAnInterruptedCreateIsAnEmptyJournal) {
  folder = temp.path("bare");
  fs::create_directory(folder);
  EXPECT_THAT(recover(), IsEmpty());
  EXPECT_OK(journal->remove());
  EXPECT_FALSE(fs::exists(folder));
}

TEST_F(JournalTest, AnInterruptedRemovalLeavesNoRecords) {
  must(journal->append("a", ""));
  const std::string obstacle = folder + "/0000000000000000.log";
  fs::create_directory(obstacle);
  EXPECT_FALSE(journal->remove());
  fs::remove(obstacle);
  ASSERT_EQ(segments().size(), 1);
  EXPECT_THAT(recover(), IsEmpty());
  EXPECT_OK(journal->remove());
  EXPECT_FALSE(fs::exists(folder));
}

TEST_F(JournalTest, AnAdopterNeverGetsOneThatIsBeingMadeOrRemoved) {
  const std::string contested = temp.path("contested");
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
    must(journal->append("a", ""));
    journal.reset();
    std::atomic<int> visits = 0;
    const auto adopt = [&] {
      const auto adopted = Journal::adopt(folder, [&](auto...) {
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
    journal = must(Journal::create(folder));
  }
}

}  // namespace
}  // namespace hither::client
