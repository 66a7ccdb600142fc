#include "preload/table.h"

#include <fcntl.h>

#include <ctime>

#include "preload/borrowing.h"
#include "preload/hook.h"

namespace hither::preload {
namespace {

/// The kernel's usual ceiling. A higher descriptor is examined at each use. Untouched pages cost nothing.
constexpr int kNoted = 1 << 20;

struct Slot {
  std::atomic<Entry> entry;
  std::atomic<std::uint32_t> epoch;  ///< As of which an exposed one is up to date.
};

alignas(
    Slot) std::array<char, kNoted * sizeof(Slot)> slots;  // A million constructors are too many to compile.
constinit std::atomic<int> highest = -1;

Slot* slot_of(int descriptor) {
  return descriptor >= 0 && descriptor < kNoted && !borrows_memory()
             ? reinterpret_cast<Slot*>(slots.data()) + descriptor
             : nullptr;
}

void note_epoch(int descriptor, std::uint32_t epoch) {
  if (Slot* slot = slot_of(descriptor)) {
    slot->epoch.store(epoch, std::memory_order_relaxed);
  }
}

[[gnu::noinline]] Entry examine(int descriptor) {
  struct stat status{};
  if (mounts().empty() || kernel(SYS_fstat, descriptor, &status) != 0) {
    return Entry::local();
  }
  const KeptErrno kept;
  const bool is_agents = is_stand_in(status);
  const bool is_token = S_ISDIR(status.st_mode);
  Entry entry = is_agents ? Entry::dead() : Entry::local();
  for (Mount& mount : mounts().first(is_agents ? mounts().size() : 0)) {
    Ask ask{.head = {.verb = Verb::kIdentify, .flags = is_token ? 1U : 0U}, .attached = descriptor};
    if (const long description = send(mount, ask); description >= 0) {
      entry = Entry(mount, ask.reply.kind, static_cast<std::uint64_t>(description));
      note_epoch(descriptor, ask.reply.epoch - 1);
      break;
    }
  }
  note(descriptor, entry);
  return entry;
}

}  // namespace

Entry::Entry(const Mount& mount, Kind kind, std::uint64_t description)
    : bits_(static_cast<std::uint64_t>(kind) << kKindShift | index_of(mount) << wire::kDescriptionBits |
            description) {}

Mount& Entry::mount() const {
  return mounts().data()[(bits_ >> wire::kDescriptionBits) % agent::kMostMounts];
}

wire::Place Entry::place(wire::Start start) const {
  return {.base = bits_ % (std::uint64_t{1} << wire::kDescriptionBits), .start = start};
}

Entry Entry::dead() { return {mounts()[0], Kind::kInert, 0}; }

bool is_stand_in(const struct stat& status) {
  return status.st_nlink == 0 && (status.st_mode == wire::kTokenMode || status.st_mode == wire::kShadowMode);
}

Entry peek(int descriptor) {
  const Slot* slot = slot_of(descriptor);
  return slot != nullptr ? slot->entry.load(std::memory_order_acquire) : Entry();
}

Entry look_up(int descriptor) {
  const Entry entry = peek(descriptor);
  return entry.is_known() || descriptor < 0 ? entry : examine(descriptor);
}

void note(int descriptor, Entry entry) {
  for (int seen = highest; (entry.is_remote() || entry.is_own()) && seen < descriptor &&
                           !highest.compare_exchange_weak(seen, descriptor);) {
  }
  if (Slot* slot = slot_of(descriptor)) {
    slot->entry.store(entry, std::memory_order_release);
  }
}

void note_copy(int source, int copy, Entry entry) {
  if (entry.is_exposed()) {
    const Slot* slot = slot_of(source);
    note_epoch(copy, slot != nullptr ? slot->epoch.load() : entry.mount().bulletin.load()->epoch - 1);
  }
  note(copy, entry);
}

int note_opened(const Ask& ask) {
  note_epoch(ask.received, ask.reply.epoch);
  note(ask.received, Entry(*ask.mount, ask.reply.kind, static_cast<std::uint64_t>(ask.reply.value)));
  return ask.received;
}

int highest_noted() { return highest; }

long send(Entry entry, Ask& ask, wire::Start start) {
  ask.head.place = entry.place(start);
  return send(entry.mount(), ask);
}

long send(Entry entry, const wire::Request& head) {
  Ask ask{.head = head};
  return send(entry, ask);
}

bool expose(int descriptor, bool for_shared_mapping) {
  const Entry entry = look_up(descriptor);
  if (entry.kind() != Kind::kToken && (!for_shared_mapping || entry.kind() < Kind::kWriter)) {
    return !entry.is_exposed() || refresh(descriptor, entry);
  }
  Ask ask{.head = {.verb = Verb::kExpose, .flags = for_shared_mapping ? 1U : 0U}};
  if (send(entry, ask) < 0) {
    return false;
  }
  if (ask.received >= 0) {
    const bool closes_on_exec = kernel(SYS_fcntl, descriptor, F_GETFD) == FD_CLOEXEC;
    const long moved = kernel(SYS_dup3, ask.received, descriptor, closes_on_exec ? O_CLOEXEC : 0);
    kernel(SYS_close, ask.received);
    if (moved < 0) {
      return fail(-moved) == 0;
    }
  }
  ask.received = descriptor;
  --ask.reply.epoch;  // It may have been exposed long ago, for another descriptor.
  note_opened(ask);
  return refresh(descriptor, Entry(entry.mount(), ask.reply.kind, entry.place().base));
}

bool expose_inherited() {
  const bool knows_nothing = borrows_memory();
  for (int descriptor = 0; descriptor <= highest; ++descriptor) {
    if ((knows_nothing || peek(descriptor).kind() == Kind::kToken) &&
        kernel(SYS_fcntl, descriptor, F_GETFD) == 0 && look_up(descriptor).kind() == Kind::kToken &&
        !expose(descriptor)) {
      return false;
    }
  }
  return true;
}

bool refresh(int descriptor, Entry entry) {
  constexpr std::int64_t kSecond = 1'000'000'000;
  const wire::Bulletin* bulletin = entry.mount().bulletin;
  const Slot* slot = slot_of(descriptor);
  if (timespec now{}; slot != nullptr && slot->epoch.load(std::memory_order_relaxed) == bulletin->epoch &&
                      clock_gettime(CLOCK_BOOTTIME, &now) == 0 &&
                      now.tv_sec * kSecond + now.tv_nsec < bulletin->valid_until_ns) {
    return true;
  }
  Ask ask{.head = {.verb = Verb::kRefresh}};
  if (send(entry, ask) < 0) {
    return false;
  }
  note_epoch(descriptor, ask.reply.epoch);
  return true;
}

bool report_closed(Entry entry) {
  if (!entry.is_remote()) {
    return true;
  }
  const bool matters = entry.kind() >= Kind::kWriter || entry.place().base == 0 ||
                       entry.mount().bulletin.load()->unsettled != 0;
  Ask ask{.head = {.verb = matters ? Verb::kClose : Verb::kCloseQuietly}};
  if (!matters) {
    const KeptErrno kept;
    send(entry, ask, wire::Start::kDescription);
    return true;
  }
  return send(entry, ask, wire::Start::kDescription) >= 0;
}

}  // namespace hither::preload
