#include <spawn.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>

#include <csignal>
#include <cstring>
#include <fstream>
#include <thread>

#include "e2e/preloaded/places.h"
#include "e2e/process.h"

namespace hither::e2e {
namespace {

using Descriptors = Anywhere;
INSTANTIATE_TEST_SUITE_P(In, Descriptors, ::testing::Bool(), name_of_place);

std::string read_next(int descriptor, std::size_t size) {
  std::string bytes(size, '\0');
  bytes.resize(static_cast<std::size_t>(must(sys(read(descriptor, bytes.data(), size)))));
  return bytes;
}

int status_of(pid_t child) {
  int status = -1;
  must(sys(waitpid(child, &status, 0)));
  return status;
}

/// Unlike a Process, it keeps the descriptors.
template <typename Body>
pid_t fork_with(const Body& body) {
  const pid_t child = fork();
  if (child == 0) {
    _exit(body());
  }
  return child;
}

int shell(const std::string& line) {
  return status_of(fork_with([&] { return execl("/bin/sh", "sh", "-c", line.c_str(), nullptr); }));
}

TEST_P(Descriptors, OpenGivesTheLowestFreeNumber) {
  const int free_number = dup(STDERR_FILENO);
  close(free_number);
  EXPECT_EQ(must_open(top_ / "file", O_RDWR | O_CREAT).get(), free_number);
}

TEST_P(Descriptors, CopiesChildrenAndNewProgramsShareOneOffset) {
  put(top_ / "file", "0123456789");
  const Descriptor file(open("file", O_RDONLY));
  const Descriptor copy(dup(file.get()));
  EXPECT_EQ(read_next(file.get(), 2), "01");
  EXPECT_EQ(read_next(copy.get(), 1), "2");
  EXPECT_EQ(status_of(fork_with([&] { return read_next(file.get(), 2) == "34" ? 0 : 1; })), 0);
  EXPECT_EQ(shell(numbered("dd bs=1 count=2 status=none of=taken <&", file.get())), 0);
  EXPECT_EQ(get(top_ / "taken"), "56");
  EXPECT_EQ(read_next(copy.get(), 9), "789");
}

TEST_P(Descriptors, OnlyThoseWithoutCloseOnExecReachANewProgram) {
  const Descriptor kept(open("kept", O_WRONLY | O_CREAT, 0600));
  const Descriptor closed(open("closed", O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
  write_once(kept, "first ");
  EXPECT_EQ(shell(numbered("/usr/bin/printf second >&", kept.get())), 0);
  EXPECT_NE(shell(numbered("exec 2>/dev/null; echo >&", closed.get())), 0);
  write_once(kept, " third");
  EXPECT_EQ(get(top_ / "kept"), "first second third");
}

TEST_P(Descriptors, OnePassedOverASocketIsTheSameOpenFile) {
  std::array<int, 2> ends{};
  must(sys(socketpair(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0, ends.data())));
  const Descriptor near(ends[0]);
  const Descriptor far(ends[1]);
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  msghdr message{.msg_control = control.data(), .msg_controllen = control.size()};
  const pid_t child = fork_with([&] {
    int received = -1;
    must(sys(recvmsg(far.get(), &message, 0)));
    std::memcpy(&received, &control[CMSG_LEN(0)], sizeof received);
    const Descriptor file(received);
    write_once(file, "child");
    return stat_of(file).st_ino == stat_of(top_ / "file").st_ino ? 0 : 1;
  });
  const Descriptor file = must_open(top_ / "file", O_RDWR | O_CREAT);
  write_once(file, "parent ");
  const cmsghdr head{.cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
  const int number = file.get();
  std::memcpy(control.data(), &head, sizeof head);
  std::memcpy(&control[CMSG_LEN(0)], &number, sizeof number);
  must(sys(sendmsg(near.get(), &message, 0)));
  EXPECT_EQ(status_of(child), 0);
  write_once(file, "!");
  EXPECT_EQ(get(top_ / "file"), "parent child!");
}

TEST_P(Descriptors, ClosingOrReplacingEveryNumberLeavesFilesInReach) {
  put(top_ / "file", "content");
  EXPECT_EQ(status_of(fork_with([&] {
              bool works = exists(top_ / "file") && close_range(3, ~0U, 0) == 0 && exists(top_ / "file");
              for (int number = 3; number < 100; ++number) {
                works = works && close(number) != 0 && dup2(STDERR_FILENO, number) == number;
              }
              works = works && get(top_ / "file") == "content";
              closefrom(3);
              return works && fcntl(99, F_GETFD) < 0 && get(top_ / "file") == "content" ? 0 : 1;
            })),
            0);
}

TEST_P(Descriptors, SpawnCarriesOutItsFileActionsInOrder) {
  make_folder(top_ / "below");
  put(top_ / "below/in", "text");
  put(top_ / "below/script", "#!/bin/sh -e\ncat\npwd -P >&2\n");
  must(sys(chmod("below/script", 0700)));
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addopen(&actions, 1, "out", O_WRONLY | O_CREAT, 0600);
  posix_spawn_file_actions_addchdir_np(&actions, "below");
  posix_spawn_file_actions_addopen(&actions, 0, "in", O_RDONLY, 0);
  posix_spawn_file_actions_adddup2(&actions, 1, 2);
  posix_spawn_file_actions_addclosefrom_np(&actions, 3);
  pid_t child = 0;
  std::string name = "script";
  const std::array<char*, 2> words{name.data(), nullptr};
  ASSERT_EQ(posix_spawn(&child, "./script", &actions, nullptr, words.data(), nullptr), 0);
  EXPECT_EQ(status_of(child), 0);
  EXPECT_EQ(get(top_ / "out"), "text" + (top_ / "below\n").text());
  EXPECT_EQ(posix_spawn(&child, "./missing", &actions, nullptr, words.data(), nullptr), ENOENT);
  EXPECT_EQ(posix_spawn(&child, "./in", &actions, nullptr, words.data(), nullptr), EACCES);
  posix_spawn_file_actions_destroy(&actions);
}

TEST_P(Descriptors, StdioReadsAppendsAndReopens) {
  std::ofstream("file") << "one\n";
  FILE* stream = fopen("file", "a");
  EXPECT_EQ(ftell(stream), 4);
  fputs("two\n", stream);
  ASSERT_EQ(freopen("other", "w", stream), stream);
  fputs("other\n", stream);
  ASSERT_EQ(freopen(nullptr, "r", stream), stream);
  EXPECT_EQ(fgetc(stream), 'o');
  EXPECT_EQ(fclose(stream), 0);
  const int descriptor = open("file", O_RDWR);
  EXPECT_EQ(read_next(descriptor, 4), "one\n");
  dprintf(descriptor, "%d", 2);
  stream = fdopen(descriptor, "r+");
  EXPECT_EQ(fgetc(stream), 'w');
  EXPECT_EQ(fclose(stream), 0);
  EXPECT_EQ(get(top_ / "file"), "one\n2wo\n");
  EXPECT_EQ(fopen("file", "wx"), nullptr);
  EXPECT_EQ(errno, EEXIST);
}

TEST_P(Descriptors, AMappingOutlivesItsDescriptorAndAgreesWithReads) {
  put(top_ / "file", random_bytes(3 * kMiB));
  std::optional<Mapping> mapping(std::in_place, must_open(top_ / "file", O_RDWR), 3 * kMiB);
  EXPECT_EQ(summary(mapping->load(0, 3 * kMiB)), summary(random_bytes(3 * kMiB)));
  mapping->store(2 * kMiB, "stored");
  EXPECT_EQ(get(must_open(top_ / "file", O_RDONLY), 2 * kMiB, 6), "stored");
  put(must_open(top_ / "file", O_WRONLY), 5, "written");
  EXPECT_EQ(mapping->load(5, 7), "written");
  mapping->sync();
}

TEST_P(Descriptors, VectorsAndCopiesMoveEveryByte) {
  std::string first = random_bytes(kMiB + 5, 1);
  std::string second = random_bytes(kMiB, 2);
  const std::string both = first + second;
  const std::array parts{iovec{first.data(), first.size()}, iovec{second.data(), second.size()}};
  const Descriptor source = must_open(top_ / "source", O_RDWR | O_CREAT);
  EXPECT_EQ(writev(source.get(), parts.data(), 2), std::ssize(both));
  EXPECT_EQ(preadv(source.get(), parts.data(), 2, 7), std::ssize(both) - 7);
  EXPECT_EQ(summary(first), summary(both.substr(7, first.size())));

  const Descriptor sent = must_open(top_ / "sent", O_WRONLY | O_CREAT);
  off_t offset = 3;
  EXPECT_EQ(sendfile(sent.get(), source.get(), &offset, 9 * kMiB), std::ssize(both) - 3);
  EXPECT_EQ(offset, std::ssize(both));
  EXPECT_EQ(summary(get(top_ / "sent")), summary(both.substr(3)));

  const Descriptor copied = must_open(top_ / "copied", O_WRONLY | O_CREAT);
  lseek(source.get(), 10, SEEK_SET);
  EXPECT_EQ(copy_file_range(source.get(), nullptr, copied.get(), nullptr, 100, 0), 100);
  EXPECT_EQ(lseek(source.get(), 0, SEEK_CUR), 110);
  EXPECT_EQ(get(top_ / "copied"), both.substr(10, 100));
}

TEST_P(Descriptors, AppendsOfManyThreadsStayWhole) {
  std::vector<std::jthread> threads;
  for (char letter = 'a'; letter < 'i'; ++letter) {
    threads.emplace_back([&, letter] {
      for (int round = 0; round < 50; ++round) {
        write_once(must_open(top_ / "log", O_WRONLY | O_CREAT | O_APPEND), std::string(10, letter));
      }
    });
  }
  threads.clear();
  const std::string log = get(top_ / "log");
  ASSERT_EQ(log.size(), 8 * 50 * 10);
  for (std::size_t at = 0; at < log.size(); at += 10) {
    EXPECT_EQ(log.substr(at, 10), std::string(10, log[at]));
  }
}

TEST_P(Descriptors, LocksExcludeOtherProcessesAndGoWithTheirOwner) {
  const Descriptor file = must_open(top_ / "file", O_RDWR | O_CREAT);
  const auto in_child = [&](int command) {
    return WEXITSTATUS(status_of(fork_with([&] { return error_of(lockf(file.get(), command, 0)); })));
  };
  EXPECT_EQ(in_child(F_TLOCK), 0);
  ASSERT_EQ(lockf(file.get(), F_TLOCK, 0), 0);
  EXPECT_EQ(in_child(F_TLOCK), EAGAIN);
  EXPECT_EQ(in_child(F_TEST), EACCES);
  close(open("file", O_RDONLY));
  EXPECT_EQ(in_child(F_TLOCK), 0);

  ASSERT_EQ(flock(file.get(), LOCK_EX), 0);
  EXPECT_EQ(error_of(flock(must_open(top_ / "file", O_RDONLY).get(), LOCK_SH | LOCK_NB)), EWOULDBLOCK);
}

TEST_P(Descriptors, ASignalEndsTheWaitForALock) {
  const Descriptor file = must_open(top_ / "file", O_RDWR | O_CREAT);
  ASSERT_EQ(flock(file.get(), LOCK_EX), 0);
  EXPECT_EQ(WEXITSTATUS(status_of(fork_with([&] {
              const Descriptor other = must_open(top_ / "file", O_RDWR);
              struct sigaction action{};
              action.sa_handler = [](int) {};
              sigaction(SIGALRM, &action, nullptr);
              ualarm(20'000, 20'000);
              const int error = error_of(flock(other.get(), LOCK_EX));
              return exists(top_ / "file") ? error : 0;
            }))),
            EINTR);
}

TEST_P(Descriptors, AChildOfVforkLeavesItsParentsFilesAlone) {
  make_folder(top_ / "below");
  const Descriptor file = must_open(top_ / "file", O_RDWR | O_CREAT);
  static volatile int error = 0;
  const pid_t child = vfork();
  if (child == 0) {
    execl("./missing", "missing", nullptr);
    error = errno;
    umask(077);
    dup2(file.get(), STDOUT_FILENO);
    close(file.get());
    _exit(chdir("below") + execl("/bin/sh", "sh", "-c", "printf child; : >made", nullptr));
  }
  EXPECT_EQ(status_of(child), 0);
  EXPECT_EQ(error, ENOENT);
  write_once(file, " parent");
  EXPECT_EQ(get(Path("file")), "child parent");
  EXPECT_EQ(permissions_of(Path("below/made")), 0600);
  put(Path("own"), "");
  EXPECT_EQ(permissions_of(Path("own")), 0644);
}

TEST_P(Descriptors, TheSameBytesAreStoredAgainAfterAHoleOrACut) {
  const std::string bytes(8 * kKiB, 'A');
  put(top_ / "file", bytes);
  {
    const Descriptor file = must_open(top_ / "file", O_RDWR);
    const Mapping exposing(file, 1);
    must(sys(fallocate(file.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 5000)));
    put(file, 0, bytes);
    must(sys(ftruncate(file.get(), 6000)));
    must(sys(ftruncate(file.get(), std::ssize(bytes))));
    put(file, 0, bytes);
  }
  put(must_open(top_ / "file", O_WRONLY), bytes.size(), "!");  // Which drops the local copy.
  EXPECT_EQ(summary(get(top_ / "file")), summary(bytes + "!"));
}

TEST_P(Descriptors, RawSystemCallsWorkToo) {
  const Descriptor file(static_cast<int>(syscall(SYS_openat, AT_FDCWD, "file", O_RDWR | O_CREAT, 0640)));
  EXPECT_EQ(syscall(SYS_write, file.get(), "bytes", 5), 5);
  struct statx status{};
  EXPECT_EQ(syscall(SYS_statx, file.get(), "", AT_EMPTY_PATH, STATX_BASIC_STATS, &status), 0);
  EXPECT_EQ(status.stx_size, 5);
  EXPECT_EQ(status.stx_mode, S_IFREG | 0640);
  EXPECT_EQ(syscall(SYS_renameat2, AT_FDCWD, "file", AT_FDCWD, "new", RENAME_NOREPLACE), 0);
  EXPECT_EQ(names_in(top_), Names{"new"});
  std::string folder(PATH_MAX, '\0');
  EXPECT_EQ(syscall(SYS_getcwd, folder.data(), folder.size()), std::ssize(top_.text()) + 1);
  EXPECT_STREQ(folder.c_str(), top_);
}

}  // namespace
}  // namespace hither::e2e
