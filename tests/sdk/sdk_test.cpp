#include <gmock/gmock.h>
#include <hither/volume.h>

#include <atomic>
#include <filesystem>
#include <future>

#include "base/file.h"
#include "client/profile.h"
#include "server/server.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither {
namespace {

using testing::ElementsAre;

template <typename T>
T must(sdk::Result<T> result, std::source_location where = std::source_location::current()) {
  if (!result) {
    expect_detail::end_test({.code = result.error().code, .message = result.error().message}, where);
  }
  if constexpr (!std::is_void_v<T>) {
    return *std::move(result);
  }
}

template <typename T>
int code_of(const sdk::Result<T>& result) {
  return result ? 0 : result.error().code;
}

struct Sdk : testing::Test {
  void SetUp() override { start_server(); }

  /// On a new port each time, since another program may take the old one. Open volumes follow the join.
  void start_server() {
    server = must(server::Server::start({.data_folder = folder.path("server")}));
    must(client::join(folders, must(server->invite({.volume = "default"}, std::chrono::hours(1))), "disk"));
  }

  [[nodiscard]] sdk::Volume connect(sdk::Options options = {}) const {
    options.config_folder = folders.config;
    options.state_folder = folders.state;
    options.cache_folder = folders.cache;
    return must(sdk::Volume::connect("disk", std::move(options)));
  }

  static sdk::Published publish(const sdk::Volume& volume, const sdk::Path& path, const std::string& bytes) {
    return must(volume.publish(path, {.source = sdk::from_bytes(bytes)}));
  }

  static std::string content_of(const sdk::Volume& volume, const sdk::Path& path) {
    std::string all;
    must(volume.read(must(volume.stat(path)), [&](std::string_view bytes) {
      all += bytes;
      return sdk::Result<void>();
    }));
    return all;
  }

  TempFolder folder;
  client::Folders folders = client::Folders::under(folder.path("client"));
  std::unique_ptr<server::Server> server;
};

TEST_F(Sdk, RangesThatOneClientWritesAnotherReadsAtOnce) {
  sdk::File writer = must(connect().open("/new/file", sdk::Access::kCreate));
  const sdk::File reader = must(connect().open("/new/file"));
  must(writer.write(2 * kMiB, "end"));
  std::string bytes(8, 'x');
  EXPECT_EQ(must(reader.read(2 * kMiB - 2, bytes)), 5U);
  EXPECT_EQ(bytes, std::string("\0\0endxxx", 8));
  must(writer.resize(7));
  EXPECT_EQ(must(reader.size()), 7U);
  EXPECT_EQ(must(reader.read(7, bytes)), 0U);
  EXPECT_EQ(code_of(reader.write(0, "no")), EBADF);
  must(writer.close());
  EXPECT_EQ(code_of(writer.write(0, "no")), EBADF);
}

TEST_F(Sdk, OpenRefusesWhatIsNotAWritableFile) {
  const sdk::Volume volume = connect();
  publish(volume, "/folder/file", "text");
  must(volume.create_snapshot("/folder", "old"));
  EXPECT_EQ(code_of(volume.open("/missing", sdk::Access::kWrite)), ENOENT);
  EXPECT_EQ(code_of(volume.open("/folder")), EISDIR);
  EXPECT_EQ(code_of(volume.open("/folder/.snapshots/old/file", sdk::Access::kWrite)), EROFS);
  EXPECT_EQ(code_of(volume.list("/folder/file")), ENOTDIR);
}

TEST_F(Sdk, AnOpenFileKeepsItsContentWhenAnotherIsPublishedOverIt) {
  const sdk::Volume volume = connect();
  const sdk::Entry first = publish(volume, "/file", "first").entry;
  const sdk::File file = must(volume.open("/file"));
  EXPECT_NE(publish(connect(), "/file", "other").entry.generation, first.generation);
  std::string bytes(5, ' ');
  must(file.read(0, bytes));
  EXPECT_EQ(bytes, "first");
  EXPECT_EQ(content_of(volume, "/file"), "other");
}

TEST_F(Sdk, AFileThatChangesWhileItIsReadIsStaleAndOneThatOnlyLosesItsNameIsNot) {
  const sdk::Volume volume = connect();
  const sdk::File writer = must(connect().open("/file", sdk::Access::kCreate));
  must(writer.resize(2 * kMiB));
  const auto read_while = [&](const std::function<void()>& meanwhile) {
    return code_of(volume.read(must(volume.stat("/file")), [&, first = true](std::string_view) mutable {
      if (std::exchange(first, false)) {
        meanwhile();
      }
      return sdk::Result<void>();
    }));
  };
  EXPECT_EQ(read_while([&] { must(writer.write(0, "new")); }), ESTALE);
  EXPECT_EQ(read_while([&] { publish(volume, "/file", "other"); }), 0);
}

TEST_F(Sdk, ALocalFileThatChangesWhileItIsReadIsNotPublished) {
  const sdk::Volume volume = connect();
  const std::string path = folder.path("local");
  must(replace_file(path, "begun"));
  const sdk::PublishOptions options{
      .on_progress = [&](std::uint64_t) { std::filesystem::resize_file(path, 9); }};
  EXPECT_EQ(code_of(volume.publish("/file", {.source = sdk::from_file(path)}, options)), EBUSY);
  EXPECT_EQ(code_of(volume.stat("/file")), ENOENT);
}

TEST_F(Sdk, ALargeFileIsUploadedOnce) {
  const sdk::Volume volume = connect();
  const std::string bytes = random_bytes(40 * kMiB);
  EXPECT_GE(publish(volume, "/one", bytes).uploaded_bytes, bytes.size());
  EXPECT_EQ(publish(volume, "/two", bytes).uploaded_bytes, 0U);
  EXPECT_TRUE(content_of(volume, "/two") == bytes);
}

TEST_F(Sdk, ItemsAppearTogetherOrNotAtAll) {
  const sdk::Volume volume = connect();
  publish(volume, "/set/taken", "old");
  std::vector<sdk::Item> items{{.path = "inner/new"}, {.path = "taken", .if_absent = true}};
  EXPECT_EQ(code_of(volume.publish("/set", items)), EEXIST);
  items.back() = {.path = "broken",
                  .source = [] { return sdk::Result<sdk::Reader>(std::unexpect, EPIPE, "it broke"); }};
  EXPECT_EQ(code_of(volume.publish("/set", items)), EPIPE);
  EXPECT_EQ(must(volume.list("/set")).size(), 1U);
  EXPECT_EQ(code_of(volume.publish("/set", std::span<const sdk::Item>())), EINVAL);
}

TEST_F(Sdk, OfThoseWhoRaceFromOneGenerationOneWins) {
  const sdk::Volume volume = connect();
  const sdk::Item item{.if_generation = publish(volume, "/file", "old").entry.generation};
  std::vector<std::future<int>> racers(4);
  for (auto& racer : racers) {
    racer = std::async(std::launch::async, [&] { return code_of(volume.publish("/file", item)); });
  }
  std::vector<int> codes;
  std::ranges::transform(racers, std::back_inserter(codes), &std::future<int>::get);
  EXPECT_THAT(codes, testing::UnorderedElementsAre(0, ESTALE, ESTALE, ESTALE));
}

TEST_F(Sdk, AListingOfManyPagesIsWholeAndSorted) {
  const sdk::Volume volume = connect();
  std::vector<sdk::Item> items(sdk::kMostItems);
  for (const char* prefix : {"a", "b"}) {
    for (std::size_t index = 0; index < items.size(); ++index) {
      items[index].path = prefix + std::to_string(index);
    }
    must(volume.publish("/wide", items));
  }
  const std::vector<sdk::Entry> entries = must(volume.list("/wide"));
  EXPECT_EQ(entries.size(), 2 * sdk::kMostItems);
  EXPECT_EQ(std::ranges::adjacent_find(entries, std::greater_equal(), &sdk::Entry::name), entries.end());
}

TEST_F(Sdk, ASnapshotIsComparedClonedAndRestored) {
  const sdk::Volume volume = connect();
  publish(volume, "/top/file", "old");
  must(volume.create_snapshot("/top", "good"));
  const sdk::File file = must(volume.open("/top/file", sdk::Access::kWrite));
  must(file.write(0, "new"));
  EXPECT_EQ(must(volume.diff_snapshot("/top", "good")).at(0).what, sdk::Difference::What::kModified);
  EXPECT_EQ(must(volume.clone("/top", "/wrecked")).inodes, 2U);
  must(volume.restore_snapshot("/top", "good"));
  EXPECT_EQ(content_of(volume, "/top/file"), "old");
  EXPECT_EQ(content_of(volume, "/wrecked/file"), "new");
  must(volume.delete_snapshot("/top", "good"));
  EXPECT_TRUE(must(volume.list_snapshots("/top")).empty());
}

TEST_F(Sdk, AWatchKeepsToItsWindowAndOutlivesTheServer) {
  const sdk::Volume volume = connect();
  sdk::Watch watch = must(volume.watch("/", {.window = 2}));
  for (const char* name : {"a", "b", "c"}) {
    publish(volume, name, "");
  }
  const auto next_paths = [&] {
    std::vector<std::string> paths;
    std::ranges::transform(must(watch.next()), std::back_inserter(paths), &sdk::Event::path);
    return paths;
  };
  EXPECT_THAT(next_paths(), ElementsAre("a", "b"));
  server.reset();
  start_server();
  EXPECT_THAT(next_paths(), ElementsAre("c"));
}

TEST_F(Sdk, AWaitEndsWhenInterrupted) {
  std::atomic<bool> watching = false;
  std::atomic<int> polls = 0;
  // The first poll comes before the request is sent.
  sdk::Watch watch = must(connect({.interrupted = [&] { return watching && ++polls > 1; }}).watch("/"));
  watching = true;
  EXPECT_EQ(code_of(watch.next()), EINTR);
}

TEST_F(Sdk, ALostServerIsATimeOutAndARetiredVolumeSaysSo) {
  const sdk::Volume volume = connect({.patience = std::chrono::milliseconds(100)});
  server.reset();
  EXPECT_EQ(code_of(volume.stat("/")), ETIMEDOUT);
  start_server();
  EXPECT_EQ(code_of(volume.stat("/")), 0);
  must(server->retire_volume("default", /*purge=*/false, [](std::string_view) { return Result<void>(); }));
  EXPECT_EQ(code_of(volume.stat("/")), ENODEV);
}

}  // namespace
}  // namespace hither
