#include "object/store.h"

#include <filesystem>
#include <limits>
#include <set>
#include <thread>

#include "base/bytes.h"
#include "base/file.h"
#include "object/disk_store.h"
#include "object/memory_store.h"
#include "object/s3_store.h"
#include "support/expect.h"
#include "support/file_size_limit.h"
#include "support/s3_gateway.h"
#include "support/temp_folder.h"

namespace hither::object {
namespace {

using Parts = std::vector<std::string_view>;

class ObjectStore : public testing::TestWithParam<std::string> {
 protected:
  static void TearDownTestSuite() { gateway().reset(); }

  static std::optional<S3Gateway>& gateway() {
    static std::optional<S3Gateway> shared;
    return shared;
  }

  [[nodiscard]] std::shared_ptr<Store> open() const {
    if (GetParam() != "S3") {
      return GetParam() == "Memory" ? make_memory_store() : must(open_disk_store(folder_.path("objects")));
    }
    const S3Gateway& running = gateway() ? *gateway() : gateway().emplace();
    return must(connect_bucket({.url = S3Gateway::url(), .environment = running.environment()}))
        ->open("volume");
  }

  TempFolder folder_;
  std::shared_ptr<Store> store_ = open();
  std::string name_ = unique_name();
};

TEST_P(ObjectStore, ReadsAnyRangeOfThePartsEndToEnd) {
  ASSERT_OK(store_->put(name_, Parts{"", "abc", "", "defg", ""}));
  EXPECT_EQ(must(store_->get(name_, 0, 7)), "abcdefg");
  EXPECT_EQ(must(store_->get(name_, 2, 3)), "cde");
  EXPECT_EQ(must(store_->get(name_, 7, 0)), "");
}

TEST_P(ObjectStore, HoldsAnEmptyObject) {
  ASSERT_OK(store_->put(name_, {}));
  EXPECT_EQ(must(store_->get(name_, 0, 0)), "");
}

TEST_P(ObjectStore, HoldsThousandsOfParts) {
  const std::string bytes = random_bytes(kMiB);
  Parts parts;
  for (std::size_t offset = 0; offset < bytes.size(); offset += 333) {
    parts.push_back(std::string_view(bytes).substr(offset, 333));
  }
  ASSERT_OK(store_->put(name_, parts));
  EXPECT_TRUE(must(store_->get(name_, 0, bytes.size())) == bytes);
}

TEST_P(ObjectStore, ARangePastTheEndIsEio) {
  constexpr auto kHuge = std::numeric_limits<std::size_t>::max();
  ASSERT_OK(store_->put(name_, Parts{"abc"}));
  EXPECT_ERRNO(store_->get(name_, 1, 3), EIO);
  EXPECT_ERRNO(store_->get(name_, 4, 0), EIO);
  EXPECT_ERRNO(store_->get(name_, 1, kHuge), EIO);
  EXPECT_ERRNO(store_->get(name_, kHuge, 2), EIO);
}

TEST_P(ObjectStore, AnObjectIsNeverReplaced) {
  ASSERT_OK(store_->put(name_, Parts{"old"}));
  EXPECT_ERRNO(store_->put(name_, Parts{"new"}), EEXIST);
  EXPECT_EQ(must(store_->get(name_, 0, 3)), "old");
}

TEST_P(ObjectStore, ARemovedObjectIsUnknownAndCanBeRemovedAgain) {
  ASSERT_OK(store_->put(name_, Parts{"abc"}));
  EXPECT_OK(store_->remove(name_));
  EXPECT_ERRNO(store_->get(name_, 0, 0), ENOENT);
  EXPECT_OK(store_->remove(name_));
}

TEST_P(ObjectStore, ANameOfAnotherShapeReachesNothing) {
  must(replace_file(folder_.path("outside"), "abc"));
  for (const std::string name : {"", "a", "./../outside", "./format", "0123456789abcdef0123456789abcde/"}) {
    SCOPED_TRACE(name);
    EXPECT_ERRNO(store_->put(name, Parts{"new"}), EINVAL);
    EXPECT_ERRNO(store_->get(name, 0, 1), ENOENT);
    EXPECT_OK(store_->remove(name));
  }
  EXPECT_EQ(must(read_file(folder_.path("outside"))), "abc");
}

TEST_P(ObjectStore, ReportsFreeSpace) { EXPECT_GT(must(store_->free_bytes()), kMiB); }

TEST_P(ObjectStore, ServesManyThreadsAtOnce) {
  const auto use = [&] {
    for (int round = 0; round < 10; ++round) {
      const std::string name = unique_name();
      must(store_->put(name, Parts{name}));
      EXPECT_EQ(must(store_->get(name, 0, name.size())), name);
      must(store_->remove(name));
    }
  };
  std::vector<std::jthread> threads(4);
  for (std::jthread& thread : threads) {
    thread = std::jthread(use);
  }
}

INSTANTIATE_TEST_SUITE_P(Every, ObjectStore, testing::Values("Memory", "Disk", "S3"),
                         [](const auto& store) { return store.param; });

TEST(UniqueName, NeverRepeatsAndSpreadsOverPrefixes) {
  std::set<std::string> names;
  std::set<std::string> prefixes;
  for (int count = 0; count < 2000; ++count) {
    prefixes.insert(names.insert(unique_name()).first->substr(0, 2));
  }
  EXPECT_EQ(names.size(), 2000U);
  EXPECT_GT(prefixes.size(), 200U);
}

TEST(MemoryObjectStore, IsFullAtItsCapacityUntilSomethingIsRemoved) {
  const auto store = make_memory_store(5);
  const std::string first = unique_name();
  const std::string second = unique_name();
  ASSERT_OK(store->put(first, Parts{"abc"}));
  EXPECT_EQ(must(store->free_bytes()), 2U);
  EXPECT_ERRNO(store->put(second, Parts{"def"}), ENOSPC);
  ASSERT_OK(store->remove(first));
  EXPECT_OK(store->put(second, Parts{"def"}));
}

TEST(MemoryObjectStore, SharesItsRoomAndGivesItBackWhenItGoes) {
  const MemoryRoom room = std::make_shared<std::atomic<std::uint64_t>>(5);
  auto first = make_memory_store(room);
  const auto second = make_memory_store(room);
  ASSERT_OK(first->put(unique_name(), Parts{"abc"}));
  EXPECT_ERRNO(second->put(unique_name(), Parts{"def"}), ENOSPC);
  first.reset();
  EXPECT_OK(second->put(unique_name(), Parts{"def"}));
}

TEST(DiskObjectStore, KeepsObjectsWhenReopened) {
  const TempFolder folder;
  const std::string name = unique_name();
  ASSERT_OK(must(open_disk_store(folder.path()))->put(name, Parts{"abc"}));
  EXPECT_EQ(must(must(open_disk_store(folder.path()))->get(name, 0, 3)), "abc");
  EXPECT_EQ(must(read_file(folder.path(name.substr(0, 2) + "/" + name))), "abc");
}

TEST(DiskObjectStore, AFailedPutLeavesNothing) {
  const TempFolder folder;
  const auto store = must(open_disk_store(folder.path()));
  const std::string name = unique_name();
  const std::string part(48 * kKiB, 'x');
  {
    const FileSizeLimit limit(64 * kKiB);
    EXPECT_ERRNO(store->put(name, Parts{part, part}), EFBIG);
  }
  EXPECT_TRUE(std::filesystem::is_empty(folder.path(name.substr(0, 2))));
}

TEST(DiskObjectStore, RefusesANewerOrForeignFormatUntouched) {
  const TempFolder folder;
  must(replace_file(folder.path("format"), "hither objects 2\n"));
  EXPECT_ERRNO(open_disk_store(folder.path()), ENOTSUP);
  must(replace_file(folder.path("format"), "A4\n"));
  EXPECT_ERRNO(open_disk_store(folder.path()), EINVAL);
  EXPECT_EQ(must(list_folder(folder.path())), std::vector<std::string>{"format"});
}

TEST(DiskObjectStore, RefusesAnEmptyPath) { EXPECT_ERRNO(open_disk_store(""), EINVAL); }

}  // namespace
}  // namespace hither::object
