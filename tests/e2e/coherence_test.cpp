// Once a call has returned on one mount, a later call on another sees its effect. Nothing here waits for
// that.
#include <sstream>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

/// Under each way of making the kernel forget names. All but "epoch" imitate older kernels.
class KernelExpiry : public TwoMounts, public ::testing::WithParamInterface<const char*> {
 protected:
  void SetUp() override { set_up({}, {.environment = {std::string("HITHER_KERNEL_EXPIRY=") + GetParam()}}); }
};

INSTANTIATE_TEST_SUITE_P(Each, KernelExpiry, ::testing::Values("epoch", "expire", "timeout"),
                         [](const auto& named) { return std::string(named.param); });

void expect_changes_seen(const Path& writer, const Path& reader) {
  EXPECT_FALSE(exists(reader / "file"));
  put(writer / "file", "one");
  EXPECT_EQ(get(reader / "file"), "one");

  put(must_open(writer / "file", O_WRONLY), 3, " two");
  EXPECT_EQ(stat_of(reader / "file").st_size, 7);
  EXPECT_EQ(get(reader / "file"), "one two");

  EXPECT_FALSE(exists(reader / "moved"));
  must(sys(rename(writer / "file", writer / "moved")));
  EXPECT_FALSE(exists(reader / "file"));
  EXPECT_EQ(get(reader / "moved"), "one two");

  must(sys(unlink(writer / "moved")));
  EXPECT_FALSE(exists(reader / "moved"));
  EXPECT_EQ(names_in(reader), Names());
}

TEST_P(KernelExpiry, EachSeesTheOthersCreateWriteRenameAndUnlinkAtOnce) {
  expect_changes_seen(a_, b_);
  expect_changes_seen(b_, a_);
}

TEST_P(KernelExpiry, BothCreatingInOneFolderAtFullSpeedNeverDeadlocks) {
  static constexpr int kFiles = 150;
  make_folder(a_ / "shared");
  const auto creator = [](const Path& root, const char* prefix) {
    return [=] {
      for (int index = 0; index < kFiles; ++index) {
        const Path path = root / "shared" / numbered(prefix, index);
        index % 5 == 0 ? make_folder(path) : put(path, prefix);
      }
    };
  };
  run_together({creator(a_, "a"), creator(a_, "aa"), creator(b_, "b"), creator(b_, "bb")});
  EXPECT_EQ(std::ssize(names_in(a_ / "shared")), 4 * kFiles);
}

TEST_P(KernelExpiry, AReplacedNameLeadsToTheNewFile) {
  put(a_ / "file", "first");
  for (int round = 0; round < 3; ++round) {
    const Descriptor old = must_open(b_ / "file", O_RDONLY);
    const std::string before = get(old, 0, 100);
    put(a_ / "file.new", numbered("round", round));
    must(sys(rename(a_ / "file.new", a_ / "file")));
    EXPECT_EQ(get(b_ / "file"), numbered("round", round));
    EXPECT_EQ(get(old, 0, 100), before);
  }
}

TEST_P(KernelExpiry, AMovedFolderTakesItsCachedPathsAlong) {
  make_folder(a_ / "old");
  make_folder(a_ / "old/inner");
  put(a_ / "old/inner/file", "text");
  const Descriptor inner = must_open(b_ / "old/inner", O_RDONLY);
  EXPECT_EQ(get(b_ / "old/inner/file"), "text");
  must(sys(rename(a_ / "old", a_ / "new")));
  EXPECT_FALSE(exists(b_ / "old/inner/file"));
  EXPECT_EQ(get(b_ / "new/inner/file"), "text");
  EXPECT_OK(sys(faccessat(inner.get(), "file", R_OK, 0)));
}

TEST_P(KernelExpiry, ARecallLeavesAWorkingFolderItsPath) {
  make_folder(a_ / "work");
  run_together({[&] {
    must(sys(chdir(b_ / "work")));
    put(a_ / "sibling", "");
    put(a_ / "work/file", "text");
    std::array<char, 4096> path{};
    EXPECT_STREQ(getcwd(path.data(), path.size()), b_ / "work");
    EXPECT_EQ(get(Path("file")), "text");
  }});
}

using Coherence = TwoMounts;

TEST_F(Coherence, AnOpenDescriptorSeesWritesGrowthAndTruncation) {
  const Descriptor writer = must_open(a_ / "file", O_WRONLY | O_CREAT);
  const Descriptor reader = must_open(b_ / "file", O_RDONLY);
  EXPECT_EQ(get(reader, 0, 100), "");
  put(writer, 0, "first");
  EXPECT_EQ(get(reader, 0, 100), "first");
  put(writer, 3, "e and more");
  EXPECT_EQ(lseek(reader.get(), 0, SEEK_END), 13);
  EXPECT_EQ(get(reader, 0, 100), "fire and more");
  must(sys(ftruncate(writer.get(), 4)));
  EXPECT_EQ(get(reader, 0, 100), "fire");
  EXPECT_EQ(stat_of(reader).st_size, 4);
}

// The kernel discards attributes that an invalidation overtakes, and would then read up to the old size.
TEST_F(Coherence, AReaderOfAGrowingFileNeverMeetsAnOldEnd) {
  const Descriptor writer = must_open(a_ / "file", O_WRONLY | O_CREAT);
  const Descriptor reader = must_open(b_ / "file", O_RDONLY);
  for (std::size_t size = 1; size <= 300; ++size) {
    write_once(writer, "x");
    ASSERT_EQ(get(reader, 0, 1000).size(), size);
  }
}

TEST_F(Coherence, CachedPagesGoEvenIfSizeAndMtimeStayTheSame) {
  constexpr std::size_t kSize = 300 * kKiB;
  const Descriptor writer = must_open(a_ / "file", O_WRONLY | O_CREAT);
  const Descriptor reader = must_open(b_ / "file", O_RDONLY);
  for (std::uint64_t round = 0; round < 10; ++round) {
    const std::string bytes = random_bytes(kSize, round);
    put(writer, 0, bytes);
    set_times(a_ / "file", {.tv_sec = 1'000'000'000});
    EXPECT_EQ(summary(round % 2 == 0 ? get(reader, 0, kSize) : get(b_ / "file")), summary(bytes)) << round;
  }
}

TEST_F(Coherence, WritesToOnePageFromBothSidesAreAllKept) {
  put(a_ / "file", std::string(40, '.'));
  const std::array<Descriptor, 2> files{must_open(a_ / "file", O_RDWR), must_open(b_ / "file", O_RDWR)};
  std::string expected(40, '.');
  for (std::size_t offset = 0; offset < expected.size(); ++offset) {
    expected[offset] = "ab"[offset % 2];
    put(files[offset % 2], offset, expected.substr(offset, 1));
    ASSERT_EQ(get(files[offset % 2], 0, 100), expected);
  }
}

TEST_F(Coherence, MappedStoresCountFromMsyncAndFromMunmap) {
  put(a_ / "file", std::string(8 * kKiB, '.'));
  const Descriptor writer = must_open(a_ / "file", O_RDWR);
  const Descriptor reader = must_open(b_ / "file", O_RDONLY);
  EXPECT_EQ(get(reader, 0, 6), "......");
  {
    Mapping mapping(writer, 8 * kKiB);
    mapping.store(0, "synced");
    mapping.sync();
    EXPECT_EQ(get(reader, 0, 6), "synced");
    mapping.store(5000, "unmapped");
  }
  EXPECT_EQ(get(reader, 5000, 8), "unmapped");
}

TEST_F(Coherence, ListingsFollowTheOtherMount) {
  make_folder(a_ / "folder");
  Names expected;
  for (int index = 0; index < 8; ++index) {
    EXPECT_EQ(names_in(b_ / "folder"), expected);
    put(a_ / "folder" / expected.emplace_back(numbered("file", index)), "");
    set_times(a_ / "folder", {.tv_sec = 1'000'000'000});
  }
  for (; !expected.empty(); expected.pop_back()) {
    EXPECT_EQ(names_in(b_ / "folder"), expected);
    must(sys(unlink(a_ / "folder" / expected.back())));
  }
  EXPECT_OK(sys(rmdir(b_ / "folder")));
}

TEST_F(Coherence, AttributesFollowTheOtherMount) {
  put(a_ / "file", "");
  EXPECT_EQ(permissions_of(b_ / "file"), 0644U);
  must(sys(chmod(a_ / "file", 0600)));
  EXPECT_EQ(permissions_of(b_ / "file"), 0600U);
  set_times(a_ / "file", {.tv_sec = 12, .tv_nsec = 34});
  EXPECT_EQ(stat_of(b_ / "file").st_mtim.tv_nsec, 34);
  must(sys(link(a_ / "file", a_ / "other")));
  EXPECT_EQ(stat_of(b_ / "file").st_nlink, 2U);
  EXPECT_ERRNO(get_xattr(b_ / "file", "user.note"), ENODATA);
  must(set_xattr(a_ / "file", "user.note", "text"));
  EXPECT_EQ(must(get_xattr(b_ / "file", "user.note")), "text");
}

TEST_F(Coherence, TheOthersFileCanBeMovedOrLinkedIntoAFolderThatIsStillUnsent) {
  make_folder(a_ / "theirs");
  put(a_ / "theirs/moved", "");
  put(a_ / "theirs/linked", "");
  make_folder(b_ / "first");
  EXPECT_OK(sys(rename(b_ / "theirs/moved", b_ / "first/moved")));
  make_folder(b_ / "second");
  EXPECT_OK(sys(link(b_ / "theirs/linked", b_ / "second/linked")));
}

// The kernel still knows the folder by its old name, and first meets the new one inside the rename.
TEST_F(Coherence, AFolderThatTheOtherHasMovedCanBeMovedOnUnseen) {
  for (const char* folder : {"first", "second", "third", "first/moving"}) {
    make_folder(b_ / folder);
  }
  must(sys(rename(a_ / "first/moving", a_ / "second/moving")));
  EXPECT_OK(sys(rename(b_ / "second/moving", b_ / "third/moving")));
}

TEST_F(Coherence, AFolderHeldOpenWhileTheOtherMovedItShowsChangesMadeByItsNewPath) {
  make_folder(a_ / "parent");
  make_folder(a_ / "folder");
  const Descriptor held = must_open(a_ / "folder", O_RDONLY | O_DIRECTORY);
  must(sys(rename(b_ / "folder", b_ / "parent/folder")));
  const Path by_descriptor(numbered("/proc/self/fd/", held.get()));
  const Path by_name = a_ / "parent/folder";

  put(by_name / "saved", "old");
  EXPECT_EQ(get(by_descriptor / "saved"), "old");
  EXPECT_FALSE(exists(by_descriptor / "made"));
  put(by_name / "made", "");
  put(by_name / "draft", "new");
  must(sys(rename(by_name / "draft", by_name / "saved")));
  EXPECT_TRUE(exists(by_descriptor / "made"));
  EXPECT_EQ(get(by_descriptor / "saved"), "new");
}

TEST_F(Coherence, AnOpenFileOutlivesAnUnlinkOnTheOtherMount) {
  const std::string bytes = random_bytes(3 * kMiB);
  put(a_ / "file", bytes);
  const Descriptor file = must_open(b_ / "file", O_RDWR);
  must(sys(unlink(a_ / "file")));
  client(0).sync();
  EXPECT_FALSE(exists(b_ / "file"));
  EXPECT_EQ(stat_of(file).st_nlink, 0U);
  put(file, bytes.size(), "more");
  EXPECT_OK(sys(fsync(file.get())));
  EXPECT_EQ(summary(get(file, 0, 4 * kMiB)), summary(bytes + "more"));
}

TEST_F(Coherence, ConcurrentAppendsNeverOverwriteEachOther) {
  static constexpr int kRecords = 200;
  put(a_ / "log", "");
  // Of a length that makes some records straddle a page.
  const auto record = [](char writer, int index) { return numbered(std::string(100, writer), index); };
  const auto appender = [&](const Path& root, char writer) {
    return [=] {
      const Descriptor log = must_open(root / "log", O_WRONLY | O_APPEND);
      for (int index = 0; index < kRecords; ++index) {
        write_once(log, record(writer, index) + "\n");
      }
    };
  };
  run_together({appender(a_, 'a'), appender(b_, 'b')});

  std::array<int, 2> seen{};
  std::istringstream lines(get(a_ / "log"));
  for (std::string line; std::getline(lines, line);) {
    const bool first = line.starts_with('a');
    ASSERT_EQ(line, record(first ? 'a' : 'b', seen[first ? 0 : 1]++));
  }
  EXPECT_EQ(seen, (std::array{kRecords, kRecords}));
}

TEST_F(Coherence, AppendsInTurnLandAtTheTrueEnd) {
  const Descriptor first = must_open(a_ / "log", O_WRONLY | O_APPEND | O_CREAT);
  const Descriptor second = must_open(b_ / "log", O_WRONLY | O_APPEND);
  for (int round = 0; round < 3; ++round) {
    write_once(first, "a");
    write_once(second, "bb");
  }
  EXPECT_EQ(get(a_ / "log"), "abbabbabb");
  EXPECT_EQ(get(b_ / "log"), "abbabbabb");
}

TEST_F(Coherence, ExclusiveCreationHasOneWinner) {
  static constexpr int kRaces = 100;
  const Path wins = local_folder("wins");
  const auto racer = [&](const Path& root) {
    return [=] {
      for (int race = 0; race < kRaces; ++race) {
        if (const auto file = try_open(root / numbered("race", race), O_WRONLY | O_CREAT | O_EXCL)) {
          EXPECT_OK(sys(mkdir(wins / numbered("race", race), 0755))) << "two winners";
        } else {
          EXPECT_ERRNO(file, EEXIST);
        }
      }
    };
  };
  run_together({racer(a_), racer(b_)});
  EXPECT_EQ(std::ssize(names_in(wins)), kRaces);
}

TEST_F(Coherence, RacingPlainCreationsBothOpenTheSameFile) {
  static constexpr int kRaces = 100;
  const auto racer = [](const Path& root, std::uint64_t offset) {
    return [=] {
      for (int race = 0; race < kRaces; ++race) {
        put(must_open(root / numbered("race", race), O_WRONLY | O_CREAT), offset, "x");
      }
    };
  };
  run_together({racer(a_, 0), racer(b_, 1)});
  for (int race = 0; race < kRaces; ++race) {
    EXPECT_EQ(get(a_ / numbered("race", race)), "xx");
  }
}

TEST_F(Coherence, CrossedFolderRenamesNeverMakeALoop) {
  // Through descriptors, so that neither kernel can refuse for a path that is gone.
  const auto mover = [](const Path& top, const char* from, const char* name, const char* into, Event& ready,
                        const Event& other_ready) {
    return [=, &ready, &other_ready] {
      const Descriptor source = must_open(top / from, O_RDONLY);
      const Descriptor target = must_open(top / into, O_RDONLY);
      ready.set();
      other_ready.wait();
      if (const auto moved = sys(renameat(source.get(), name, target.get(), name)); !moved) {
        EXPECT_ERRNO(moved, EINVAL);
      }
    };
  };
  for (int race = 0; race < 15; ++race) {
    const std::string top = numbered("race", race);
    for (const char* folder : {"", "p", "p/x", "p/x/in", "q", "q/y", "q/y/in"}) {
      make_folder(a_ / top / folder);
    }
    Event a_ready;
    Event b_ready;
    run_together({mover(a_ / top, "p", "x", "q/y/in", a_ready, b_ready),
                  mover(b_ / top, "q", "y", "p/x/in", b_ready, a_ready)});
    EXPECT_NE(exists(a_ / top / "q/y/in/x/in"), exists(a_ / top / "p/x/in/y/in")) << describe_tree(a_ / top);
  }
}

TEST_F(Coherence, TwoClientsFightingOverAFileBothFinish) {
  static constexpr std::uint64_t kRounds = 200;
  static constexpr std::size_t kRecord = 1000;
  put(a_ / "file", "");
  const auto fighter = [](const Path& root, std::uint64_t side) {
    return [=] {
      const Descriptor file = must_open(root / "file", O_RDWR);
      for (std::uint64_t slot = side; slot < 2 * kRounds; slot += 2) {
        put(file, slot * kRecord, random_bytes(kRecord, slot));
        ASSERT_EQ(summary(get(file, slot * kRecord, kRecord)), summary(random_bytes(kRecord, slot))) << slot;
      }
    };
  };
  run_together({fighter(a_, 0), fighter(b_, 1)});
  std::string expected;
  for (std::uint64_t slot = 0; slot < 2 * kRounds; ++slot) {
    expected += random_bytes(kRecord, slot);
  }
  EXPECT_EQ(summary(get(b_ / "file")), summary(expected));
}

TEST_F(Coherence, TwoClientsInDifferentFoldersCauseNoRecalls) {
  const auto worker = [](const Path& folder, const char* prefix) {
    return [=] {
      for (int index = 0; index < 100; ++index) {
        const Path inner = folder / numbered(prefix, index);
        make_folder(inner);
        put(inner / "draft", "text");
        must(sys(rename(inner / "draft", inner / "file")));
        EXPECT_EQ(names_in(inner), Names{"file"});
      }
    };
  };
  make_folder(a_ / "a");
  make_folder(b_ / "b");
  // The first pass settles who holds what.
  worker(a_ / "a", "first")();
  worker(b_ / "b", "first")();
  const auto recalls = [&] { return client(0).count("recalls") + client(1).count("recalls"); };
  const std::uint64_t before = recalls();
  run_together({worker(a_ / "a", "second"), worker(b_ / "b", "second")});
  client(0).sync();
  client(1).sync();
  EXPECT_EQ(recalls(), before);
}

}  // namespace
}  // namespace hither::e2e
