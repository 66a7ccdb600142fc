#include <dirent.h>
#include <dlfcn.h>
#include <fmt/core.h>
#include <fts.h>
#include <ftw.h>
#include <glob.h>
#include <gmock/gmock.h>
#include <sys/syscall.h>

#include <filesystem>

#include "e2e/preloaded/places.h"

// NOLINTBEGIN(concurrency-mt-unsafe): there is one thread.
namespace hither::e2e {
namespace {

namespace paths = std::filesystem;
using ::testing::UnorderedElementsAre;

using Paths = Anywhere;
INSTANTIATE_TEST_SUITE_P(In, Paths, ::testing::Bool(), name_of_place);

void make_tree(const Path& top) {
  paths::create_directories("a/b");
  put(top / "a/one.c", "1");
  put(top / "a/b/two.c", "2");
  must(sys(symlink("a/b", "link")));
  must(sys(symlink("nowhere", "a/dangling")));
}

Names walk(const char* top, int flags) {
  static Names visits;
  static bool changes_folder = false;
  changes_folder = (flags & FTW_CHDIR) != 0;
  const auto visit = [](const char* path, const Stat*, int type, FTW* place) {
    EXPECT_TRUE(!changes_folder || type == FTW_DP || exists(Path(path + place->base))) << path;
    visits.push_back(fmt::format("{} {} {} {}", path, path + place->base, type, place->level));
    return 0;
  };
  EXPECT_EQ(nftw(top, visit, 4, flags), 0);
  return std::exchange(visits, {});
}

TEST_P(Paths, TheWorkingDirectoryFollowsLinksAndRenames) {
  make_tree(top_);
  must(sys(chdir("link")));
  EXPECT_EQ(paths::current_path(), (top_ / "a/b").text());
  must(sys(rename(top_ / "a", top_ / "moved")));
  EXPECT_EQ(paths::current_path(), (top_ / "moved/b").text());
  EXPECT_EQ(get(Path("../one.c")), "1");
  EXPECT_EQ(paths::read_symlink("/proc/self/cwd"), (top_ / "moved/b").text());
  std::array<char, 4> small{};
  EXPECT_EQ(getcwd(small.data(), small.size()), nullptr);
  EXPECT_EQ(errno, ERANGE);
  const Descriptor here = must_open(Path("."), O_RDONLY);
  must(sys(chdir("/")));
  EXPECT_FALSE(exists(Path("two.c")));
  must(sys(fchdir(here.get())));
  EXPECT_EQ(get(Path("two.c")), "2");
}

TEST_P(Paths, RealpathResolvesLinksAndDots) {
  make_tree(top_);
  EXPECT_EQ(paths::canonical("link/.././b//two.c"), (top_ / "a/b/two.c").text());
  EXPECT_EQ(realpath("a/dangling", nullptr), nullptr);
  EXPECT_EQ(errno, ENOENT);
  const Descriptor file = must_open(Path("link/two.c"), O_RDONLY);
  EXPECT_EQ(link_target(Path(numbered("/proc/self/fd/", file.get()))), (top_ / "a/b/two.c").text());
  EXPECT_EQ(get(Path(numbered("/dev/fd/", file.get()))), "2");
}

TEST_P(Paths, GlobAndScandirList) {
  make_tree(top_);
  glob_t found{};
  ASSERT_EQ(glob("*/*.c", 0, nullptr, &found), 0);
  EXPECT_EQ(Names(found.gl_pathv, found.gl_pathv + found.gl_pathc), (Names{"a/one.c", "link/two.c"}));
  globfree(&found);
  dirent** entries = nullptr;
  const int count =
      scandir("a", &entries, [](const dirent* entry) { return int{entry->d_name[0] != '.'}; }, alphasort);
  Names names;
  for (dirent* entry : std::span(entries, static_cast<std::size_t>(std::max(count, 0)))) {
    names.emplace_back(entry->d_name);
    free(entry);
  }
  free(static_cast<void*>(entries));
  EXPECT_EQ(names, (Names{"b", "dangling", "one.c"}));
}

TEST_P(Paths, NftwVisitsEverythingOnce) {
  make_tree(top_);
  const auto line = [](const char* names, int type, int level) {
    return fmt::format("{} {} {}", names, type, level);
  };
  const auto files = [&](int folder, int link) {
    return UnorderedElementsAre(line("a a", folder, 0), line("a/b b", folder, 1),
                                line("a/one.c one.c", FTW_F, 1), line("a/b/two.c two.c", FTW_F, 2),
                                line("a/dangling dangling", link, 1));
  };
  EXPECT_THAT(walk("a/", FTW_CHDIR), files(FTW_D, FTW_SLN));
  EXPECT_EQ(paths::current_path(), top_.text());
  const Names from_below = walk("a", FTW_PHYS | FTW_DEPTH);
  EXPECT_THAT(from_below, files(FTW_DP, FTW_SL));
  EXPECT_EQ(from_below.back(), line("a a", FTW_DP, 0));
  EXPECT_EQ(walk(".", 0).size(), 6);  // The linked folder by only one of its names.
}

TEST_P(Paths, AStreamReturnsToWhereItWas) {
  for (int number = 0; number < 1500; ++number) {
    put(top_ / numbered("a-file-with-a-long-name-", number), "");
  }
  DIR* stream = opendir(".");
  for (int skipped = 0; skipped < 1000; ++skipped) {
    ASSERT_NE(readdir(stream), nullptr);
  }
  const long position = telldir(stream);
  const std::string next = readdir(stream)->d_name;
  rewinddir(stream);
  int count = 0;
  while (readdir(stream) != nullptr) {
    ++count;
  }
  EXPECT_EQ(count, 1502);
  seekdir(stream, position);
  EXPECT_EQ(readdir(stream)->d_name, next);
  EXPECT_EQ(faccessat(dirfd(stream), next.c_str(), F_OK, 0), 0);
  EXPECT_EQ(closedir(stream), 0);
}

TEST_P(Paths, NewFilesTakeTheUmaskAndTheCallersIdentity) {
  const mode_t old = umask(027);
  make_folder(top_ / "folder", 0777);
  umask(old);
  EXPECT_EQ(permissions_of(top_ / "folder"), 0750);
  std::string pattern = "tempXXXXXX.c";
  const Descriptor file(mkstemps(pattern.data(), 2));
  EXPECT_EQ(permissions_of(top_ / pattern), 0600);
  EXPECT_EQ(stat_of(file).st_uid, geteuid());
  if (geteuid() == 0) {
    must(sys(seteuid(1234)));
    const int error = error_of(open(pattern.c_str(), O_RDONLY));
    must(sys(seteuid(0)));
    EXPECT_EQ(error, EACCES);
  }
}

TEST_P(Paths, TheNamesOfOlderAndFortifiedProgramsWork) {
  put(top_ / "file", "bytes");
  const auto named = [](const char* name, auto... arguments) {
    return reinterpret_cast<int (*)(decltype(arguments)...)>(dlsym(RTLD_DEFAULT, name))(arguments...);
  };
  Stat status{};
  EXPECT_EQ(named("__xstat64", 1, "file", &status), 0);
  EXPECT_EQ(status.st_size, 5);
  const Descriptor file(named("__open64_2", "file", O_RDONLY));
  std::string bytes(3, '\0');
  EXPECT_EQ(named("__pread64_chk", file.get(), bytes.data(), 3L, 2L, 3L), 3);
  EXPECT_EQ(bytes, "tes");
}

TEST(Borders, AMissingLocalPathNeedsLittleStack) {
  static Path link;
  link = local_place() / "dangling";
  must(sys(symlink("nowhere", link)));
  pthread_attr_t small{};
  pthread_attr_init(&small);
  pthread_attr_setstacksize(&small, 20 * kKiB);
  static int error = 0;
  pthread_t thread{};
  ASSERT_EQ(
      pthread_create(
          &thread, &small, [](void* same) { return error = error_of(open(link, O_RDONLY)), same; }, nullptr),
      0);
  pthread_join(thread, nullptr);
  EXPECT_EQ(error, ENOENT);
}

TEST(Borders, PathsCrossInBothDirections) {
  const Path volume = volume_place();
  const Path local = local_place();
  const std::string point_name = paths::path(volume.text()).filename();
  put(volume / "inside", "in");
  put(local / "outside", "out");
  must(sys(symlink(volume, local / "way-in")));
  must(sys(symlink(local, volume / "way-out")));
  EXPECT_EQ(get(local / "way-in/inside"), "in");
  EXPECT_EQ(get(volume / "way-out/way-in/way-out/outside"), "out");
  EXPECT_EQ(get(volume / ".." / point_name / "inside"), "in");
  EXPECT_EQ(paths::canonical((local / "way-in/inside").text()), (volume / "inside").text());
  EXPECT_EQ(error_of(rename(volume / "inside", local / "inside")), EXDEV);
  EXPECT_EQ(error_of(link(local / "outside", volume / "outside")), EXDEV);
  EXPECT_EQ(error_of(rename(local / "way-in/inside", volume / "renamed")), 0);
  EXPECT_EQ(error_of(rename(volume / "way-out/outside", local / "renamed")), 0);
  must(sys(symlink(volume / "loop", local / "loop")));
  must(sys(symlink(local / "loop", volume / "loop")));
  EXPECT_EQ(error_of(access(local / "loop", F_OK)), ELOOP);

  must(sys(chdir(volume / "..")));
  EXPECT_EQ(get(Path(point_name) / "renamed"), "in");
  EXPECT_EQ(error_of(mkdir(point_name.c_str(), 0700)), EEXIST);
  EXPECT_EQ(error_of(open(point_name.c_str(), O_WRONLY | O_CREAT, 0600)), EISDIR);
  must(sys(symlink(volume, local / "to-the-top")));
  EXPECT_EQ(error_of(open(local / "to-the-top", O_WRONLY | O_CREAT, 0600)), EISDIR);
}

TEST(Borders, ACallThatPassesTheLibraryByFails) {
  const auto raw = reinterpret_cast<long (*)(long, ...)>(dlsym(dlopen("libc.so.6", RTLD_NOW), "syscall"));
  put(volume_place() / "file", "bytes");
  const Descriptor file = must_open(volume_place() / "file", O_RDWR);
  must(sys(chdir(volume_place())));
  std::array<char, 5> bytes{'.'};
  const std::array<char*, 2> tops{bytes.data(), nullptr};
  EXPECT_EQ(fts_open(tops.data(), FTS_PHYSICAL, nullptr), nullptr);
  EXPECT_EQ(raw(SYS_read, file.get(), bytes.data(), bytes.size()), -1);
  EXPECT_EQ(raw(SYS_write, file.get(), bytes.data(), bytes.size()), -1);
  for (const Path& path : {Path("new"), Path("../new"), volume_place() / "new"}) {
    EXPECT_EQ(error_of(raw(SYS_mkdirat, AT_FDCWD, static_cast<const char*>(path), 0700)), ENOENT);
  }
}

}  // namespace
}  // namespace hither::e2e
// NOLINTEND(concurrency-mt-unsafe)
