#include "client/open_files.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <random>

namespace hither::client {
namespace {

constexpr HandleId kHandle{1};

proto::Lock lock_of(std::uint64_t owner, std::uint64_t first, std::uint64_t last, bool exclusive) {
  proto::Lock lock;
  lock.set_owner(owner);
  lock.set_first(first);
  lock.set_last(last);
  lock.set_exclusive(exclusive);
  return lock;
}

/// For each owner, a letter for each byte: 'r', 'w' or '-'.
using Picture = std::array<std::string, 3>;

Picture blank() {
  const std::string row(32, '-');
  return {row, row, row};
}

void draw(Picture& picture, const proto::Lock& lock, char letter) {
  std::fill_n(&picture.at(lock.owner()).at(lock.first()), lock.last() - lock.first() + 1, letter);
}

char letter_of(const proto::Lock& lock) { return lock.exclusive() ? 'w' : 'r'; }

bool is_blocked(Picture picture, const proto::Lock& lock) {
  draw(picture, lock, '-');
  return std::ranges::any_of(picture, [&](const std::string& row) {
    return row.find_first_of(lock.exclusive() ? "rw" : "w", lock.first()) <= lock.last();
  });
}

/// Checks too that each lock is as long as it can be, as F_GETLK shows it.
void expect_same(const LockSet& locks, const Picture& model) {
  proto::Pin pin;
  locks.add_to(pin);
  Picture picture = blank();
  for (const proto::Lock& lock : pin.locks()) {
    draw(picture, lock, letter_of(lock));
    EXPECT_EQ((model.at(lock.owner()) + "-").find_first_not_of(letter_of(lock), lock.first()),
              lock.last() + 1);
  }
  EXPECT_TRUE(picture == model);
}

TEST(LockSet, SplitsJoinsAndConflictsAsAByteByByteModelDoes) {
  std::mt19937_64 random(1);
  LockSet locks;
  Picture model = blank();
  for (int step = 0; step < 3000 && !HasFailure(); ++step) {
    SCOPED_TRACE(step);
    const std::uint64_t owner = random() % model.size();
    const std::uint64_t first = random() % 24;
    const std::uint64_t last = first + random() % 8;
    const proto::Lock lock = lock_of(owner, first, last, random() % 2 == 0);
    EXPECT_EQ(locks.find_conflict(lock) != nullptr, is_blocked(model, lock));
    EXPECT_EQ(locks.overlaps_own(lock), model.at(owner).find_first_not_of('-', first) <= last);
    if (random() % 3 == 0) {
      locks.unset(lock);
      draw(model, lock, '-');
    } else if (!is_blocked(model, lock)) {
      locks.set(lock, kHandle, 0);
      draw(model, lock, letter_of(lock));
    }
    expect_same(locks, model);
  }
}

TEST(LockSet, FlockAndFcntlLocksIgnoreEachOther) {
  LockSet locks;
  proto::Lock whole = lock_of(1, 0, 99, true);
  whole.set_whole_file(true);
  locks.set(whole, kHandle, 0);
  EXPECT_EQ(locks.find_conflict(lock_of(2, 0, 99, true)), nullptr);
  locks.unset(lock_of(1, 0, 99, true));
  whole.set_owner(2);
  EXPECT_NE(locks.find_conflict(whole), nullptr);
}

TEST(LockSet, LocksNameTheirProcessAndGoWithTheirHandle) {
  LockSet locks;
  locks.set(lock_of(1, 0, 9, true), kHandle, 100);
  locks.set(lock_of(2, 10, 19, true), HandleId{2}, 200);
  const proto::Lock everything = lock_of(3, 0, 99, false);
  EXPECT_EQ(locks.process_of(locks.find_conflict(everything)), 100);
  locks.unset_all_of(kHandle);
  EXPECT_FALSE(locks.any_of(kHandle));
  EXPECT_EQ(locks.process_of(locks.find_conflict(everything)), 200);
}

}  // namespace
}  // namespace hither::client
