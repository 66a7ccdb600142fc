// The three kinds of file lock, between two mounts.
#include <sys/file.h>
#include <sys/syscall.h>

#include <csignal>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

struct LockKind {
  const char* name;
  int try_command = 0;  ///< Of fcntl, or 0 for flock.
  int wait_command = 0;
};

void PrintTo(const LockKind& kind, std::ostream* stream) { *stream << kind.name; }

Result<std::int64_t> lock_range(const Descriptor& file, int command, short type, off_t start = 0,
                                off_t length = 0) {
  struct flock range = {.l_type = type, .l_whence = SEEK_SET, .l_start = start, .l_len = length};
  return sys(fcntl(file.get(), command, &range));
}

Descriptor open_in(const Path& root) { return must_open(root / "file", O_RDWR | O_CREAT); }

class Locks : public TwoMounts, public ::testing::WithParamInterface<LockKind> {
 protected:
  static Result<std::int64_t> try_lock(const Descriptor& file, short type = F_WRLCK) {
    return set(file, GetParam().try_command, type, LOCK_NB);
  }

  static Result<std::int64_t> lock(const Descriptor& file) {
    return set(file, GetParam().wait_command, F_WRLCK, 0);
  }

  static void unlock(const Descriptor& file) { must(try_lock(file, F_UNLCK)); }

  static void await_blocked(Process& waiter) {
    waiter.await_blocked_in(GetParam().try_command == 0 ? SYS_flock : SYS_fcntl);
  }

  static void hold_for_ever(const Path& root, Event& held) {
    const Descriptor file = open_in(root);
    must(lock(file));
    held.set();
    pause();
  }

 private:
  static Result<std::int64_t> set(const Descriptor& file, int command, short type, int flock_flags) {
    if (command != 0) {
      return lock_range(file, command, type);
    }
    const int kind = type == F_RDLCK ? LOCK_SH : LOCK_EX;
    return sys(flock(file.get(), (type == F_UNLCK ? LOCK_UN : kind) | flock_flags));
  }
};

class LocksWithShortLease : public Locks {
 protected:
  void SetUp() override { set_up(kShortLease, {}); }
};

const auto kEachKind = ::testing::Values(LockKind{"process", F_SETLK, F_SETLKW},
                                         LockKind{"ofd", F_OFD_SETLK, F_OFD_SETLKW}, LockKind{"flock"});
INSTANTIATE_TEST_SUITE_P(Each, Locks, kEachKind, ::testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Each, LocksWithShortLease, kEachKind, ::testing::PrintToStringParamName());

TEST_P(Locks, ReadersShareAndAWriterExcludes) {
  const Descriptor here = open_in(a_);
  const Descriptor there = open_in(b_);
  must(try_lock(here));
  EXPECT_ERRNO(try_lock(there), EAGAIN);
  EXPECT_ERRNO(try_lock(there, F_RDLCK), EAGAIN);
  must(try_lock(here, F_RDLCK));
  EXPECT_OK(try_lock(there, F_RDLCK));
  EXPECT_ERRNO(try_lock(there), EAGAIN);
  unlock(here);
  EXPECT_OK(try_lock(there));
}

TEST_P(Locks, AWaiterOnEitherMountGetsTheLockOnceItIsFree) {
  const Descriptor file = open_in(a_);
  for (const Path& root : {a_, b_}) {
    must(lock(file));
    Process waiter([&] {
      const Descriptor own = open_in(root);
      must(lock(own));
      EXPECT_EQ(get(own, 0, 1000), root.text());
    });
    await_blocked(waiter);
    put(file, 0, root.text());
    unlock(file);
    EXPECT_EQ(waiter.wait(), 0);
  }
}

TEST_P(Locks, ASignalInterruptsAWaiterWhoThenHoldsNothing) {
  const Descriptor file = open_in(a_);
  must(lock(file));
  Event interrupted;
  Event checked;
  Process waiter([&] {
    struct sigaction action{};
    action.sa_handler = [](int) {};
    sigaction(SIGUSR1, &action, nullptr);
    const Descriptor own = open_in(b_);
    EXPECT_ERRNO(lock(own), EINTR);
    interrupted.set();
    checked.wait();
  });
  await_blocked(waiter);
  waiter.signal(SIGUSR1);
  interrupted.wait();
  unlock(file);
  EXPECT_OK(try_lock(file));
  checked.set();
  EXPECT_EQ(waiter.wait(), 0);
}

// The kernel tells of a last close in the background, so these two wait for the lock.
TEST_P(Locks, CloseReleases) {
  Descriptor here = open_in(a_);
  const Descriptor there = open_in(b_);
  must(lock(here));
  EXPECT_ERRNO(try_lock(there), EAGAIN);
  here = Descriptor();
  EXPECT_OK(lock(there));
}

TEST_P(Locks, ExitReleases) {
  Event held;
  Process holder([&] { hold_for_ever(a_, held); });
  held.wait();
  const Descriptor file = open_in(b_);
  EXPECT_ERRNO(try_lock(file), EAGAIN);
  holder.kill();
  EXPECT_OK(lock(file));
}

TEST_P(Locks, AnUncontendedLockNeverWaitsForTheServer) {
  const Descriptor file = open_in(a_);
  const std::uint64_t before = client().count("server_waits");
  for (int round = 0; round < 50; ++round) {
    must(lock(file));
    unlock(file);
  }
  EXPECT_EQ(client().count("server_waits"), before);
}

TEST_P(Locks, ACounterUnderALockLosesNoIncrement) {
  static constexpr int kIncrements = 40;
  put(a_ / "file", "0");
  const auto counter = [](const Path& root) {
    return [=] {
      const Descriptor file = open_in(root);
      for (int round = 0; round < kIncrements; ++round) {
        must(lock(file));
        put(file, 0, std::to_string(std::stoi(get(file, 0, 100)) + 1));
        unlock(file);
      }
    };
  };
  run_together({counter(a_), counter(a_), counter(b_), counter(b_)});
  EXPECT_EQ(get(b_ / "file"), std::to_string(4 * kIncrements));
}

TEST_P(LocksWithShortLease, TheLossOfASessionReleases) {
  Event held;
  const Process holder([&] { hold_for_ever(a_, held); });
  held.wait();
  const Descriptor file = open_in(b_);
  EXPECT_ERRNO(try_lock(file), EAGAIN);
  client(0).kill();
  EXPECT_OK(lock(file));
}

using RangeLocks = TwoMounts;

TEST_F(RangeLocks, OnlyOverlappingRangesConflict) {
  const Descriptor here = open_in(a_);
  const Descriptor there = open_in(b_);
  must(lock_range(here, F_SETLK, F_WRLCK, 10, 30));
  must(lock_range(here, F_SETLK, F_UNLCK, 20, 10));
  EXPECT_OK(lock_range(there, F_SETLK, F_WRLCK, 20, 10));
  EXPECT_ERRNO(lock_range(there, F_SETLK, F_WRLCK, 19, 1), EAGAIN);
  EXPECT_ERRNO(lock_range(there, F_OFD_SETLK, F_RDLCK, 39, 5), EAGAIN);
  EXPECT_OK(sys(flock(there.get(), LOCK_EX | LOCK_NB)));

  struct flock asked = {.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = 25};
  must(sys(fcntl(there.get(), F_GETLK, &asked)));
  EXPECT_EQ(asked.l_type, F_WRLCK);
  EXPECT_EQ(asked.l_start, 30);
  EXPECT_EQ(asked.l_len, 10);
}

TEST_F(RangeLocks, ClosingAnyDescriptorReleasesOnlyTheProcessLocks) {
  const Descriptor here = open_in(a_);
  const Descriptor there = open_in(b_);
  must(lock_range(here, F_SETLK, F_WRLCK, 0, 1));
  must(lock_range(here, F_OFD_SETLK, F_WRLCK, 1, 1));
  open_in(a_);
  EXPECT_OK(lock_range(there, F_SETLK, F_WRLCK, 0, 1));
  EXPECT_ERRNO(lock_range(there, F_SETLK, F_WRLCK, 1, 1), EAGAIN);
}

TEST_F(RangeLocks, ALockOutlivesAServerRestart) {
  Event held;
  Event restarted;
  Process holder([&] {
    const Descriptor file = open_in(a_);
    must(lock_range(file, F_SETLK, F_WRLCK));
    held.set();
    restarted.wait();
    write_once(file, "still mine");
  });
  held.wait();
  EXPECT_ERRNO(lock_range(open_in(b_), F_SETLK, F_WRLCK), EAGAIN);
  server().kill();
  server().start();
  EXPECT_ERRNO(lock_range(open_in(b_), F_SETLK, F_WRLCK), EAGAIN);
  restarted.set();
  EXPECT_EQ(holder.wait(), 0);
}

}  // namespace
}  // namespace hither::e2e
