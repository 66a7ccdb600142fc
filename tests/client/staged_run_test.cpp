#include "client/staged_run.h"

#include "chunk/samples.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::client {
namespace {

TEST(StagedRun, BytesThatChangeAfterTheyWereHashedAreNotPassedOn) {
  const TempFolder folder;
  const auto journal = must(Journal::create(folder.path() + "/journal"));
  const std::string content = chunk::noise(600 * kKiB, 1);
  const std::uint64_t position = must(journal->append("record", content));
  Change change;
  change.staged.insert({.length = static_cast<std::uint32_t>(content.size()), .source = position});
  StagedRun run(change, *journal);
  must(run.cut());
  must(run.hash());
  const StagedRun::Chunk& only = run.chunks().front();
  EXPECT_TRUE(must(run.read(only)) == content);

  const Journal::Place place = journal->locate(position);
  must(write_at(*place.file, place.offset + (500 * kKiB), "damage"));
  std::string passed;
  EXPECT_ERRNO(run.read(only), EIO);
  EXPECT_ERRNO(run.read(only, [&](std::string_view piece) { passed += piece; }), EIO);
  EXPECT_TRUE(content.starts_with(passed));
}

}  // namespace
}  // namespace hither::client
