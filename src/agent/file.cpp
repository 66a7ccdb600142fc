#include "agent/file.h"

#include <fcntl.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>

namespace hither::agent {
namespace {

/// Looking through a larger shadow for each stat would slow its writer down.
constexpr std::uint64_t kLargestAbsorbedForStat = 8 * kMiB;

/// Looks that nobody waits for are this many times further apart than they are long.
constexpr int kPauseFactor = 8;

}  // namespace

bool is_same_version(const client::Attributes& one, const client::Attributes& other) {
  const auto facts = [](const client::Attributes& file) {
    return std::tuple(file.inode, file.size, file.modified.tv_sec, file.modified.tv_nsec, file.changed.tv_sec,
                      file.changed.tv_nsec);
  };
  return facts(one) == facts(other);
}

void File::doubt() {
  ++doubts_;
  if (exposed_) {
    ++bulletin_.epoch;
  }
}

Result<bool> File::check(const Access& access, Exposure& exposure, bool has_locked) {
  const std::uint64_t doubts = doubts_;
  HITHER_ASSIGN(client::Attributes now, client::get_attributes(access.core, access.call, inode_));
  // A lease is lost here before another client can change anything.
  const bool is_sure = exposure.doubts == doubts_ && BootClock::now() < now.valid_until;
  if (!is_sure && !is_same_version(now, exposure.seen)) {
    if (exposure.users == 0) {
      return false;
    }
    HITHER_TRY(absorb_one(access.core, access.call, exposure, Look::kEvenMapped));
    HITHER_ASSIGN(now, client::get_attributes(access.core, access.call, inode_));
    // In place, it could overwrite what a program is writing.
    const bool may_apply = exposure.writers.empty() || has_locked;
    HITHER_ASSIGN(const bool differs, exposure.shadow->fetch(access, may_apply));
    if (differs && !may_apply) {
      return false;
    }
  }
  exposure.seen = now;
  exposure.doubts = doubts;
  bulletin_.valid_until_ns = now.valid_until.time_since_epoch().count();
  return true;
}

Result<void> File::check_current(const Access& access) {
  for (const auto& exposure : in_use_) {
    HITHER_TRY(exposure == current_ ? Result<void>()
                                    : absorb_one(access.core, access.call, *exposure, Look::kIfWritten));
  }
  if (current_) {
    HITHER_ASSIGN(const bool is_good, check(access, *current_, false));
    if (!is_good) {
      current_.reset();
    }
  }
  return {};
}

Result<bool> File::check_shadow(const Access& access) {
  const std::scoped_lock lock(mutex_);
  HITHER_TRY(check_current(access));
  return current_ != nullptr;
}

Result<std::shared_ptr<Exposure>> File::expose(const Access& access, std::optional<Exposure::Writer> writer,
                                               bool appends) {
  const std::scoped_lock lock(mutex_);
  exposed_ = true;
  HITHER_TRY(check_current(access));
  if (!current_) {
    auto made = std::make_shared<Exposure>();
    made->doubts = doubts_;
    HITHER_ASSIGN(made->seen, client::get_attributes(access.core, access.call, inode_));
    HITHER_ASSIGN(made->shadow, Shadow::make(shadow_folder_));
    HITHER_TRY(made->shadow->fetch(access, true));
    current_ = std::move(made);
  }
  HITHER_TRY(writer && is_exact_ ? current_->shadow->become_exact() : Result<void>());
  if (current_->users++ == 0) {
    in_use_.push_back(current_);
  }
  if (writer) {
    if (current_->writers.empty()) {
      current_->shadow->watch_for_writes();
      current_->only_appended = true;
      current_->mapped = false;
    }
    current_->only_appended &= appends;
    current_->writers.push_back(*writer);
    ++writers_;
    ++bulletin_.unsettled;
  }
  return current_;
}

void File::allow_overwrites(Exposure& exposure, bool by_mapping) {
  const std::scoped_lock lock(mutex_);
  exposure.only_appended = false;
  exposure.mapped |= by_mapping;
}

void File::leave(Exposure& exposure, client::HandleId handle) {
  const std::scoped_lock lock(mutex_);
  if (std::erase_if(exposure.writers, [&](const auto& writer) { return writer.handle == handle; }) != 0) {
    --writers_;
    --bulletin_.unsettled;
    if (exposure.writers.empty() && exposure.shadow->is_written() && current_.get() == &exposure) {
      current_.reset();  // It holds what the client refused.
    }
    if (exposure.doubts != doubts_) {
      ++bulletin_.epoch;  // Its readers have been kept waiting for what others changed.
    }
  }
  if (--exposure.users == 0) {
    std::erase_if(in_use_, [&](const auto& next) { return next.get() == &exposure; });
  }
}

Result<void> File::refresh(const Access& access, Exposure& exposure, bool has_locked) {
  const std::scoped_lock lock(mutex_);
  if (has_locked || exposure.writers.empty()) {
    HITHER_TRY(check(access, exposure, has_locked));
  } else {
    HITHER_ASSIGN(const client::Attributes now, client::get_attributes(access.core, access.call, inode_));
    bulletin_.valid_until_ns = now.valid_until.time_since_epoch().count();
  }
  return {};
}

Result<void> File::absorb_one(client::Core& core, client::Call& call, Exposure& exposure, Look look) {
  const Instant began = BootClock::now();
  if (exposure.writers.empty() || (look == Look::kIfDue && began < exposure.next_look) ||
      ((look != Look::kEvenMapped || !exposure.mapped) && !exposure.shadow->is_written())) {
    return {};
  }
  const Exposure::Writer& writer = exposure.writers.back();
  const Result<void> absorbed = exposure.shadow->absorb(
      {core, call, inode_, writer.handle, writer.clears_setid}, exposure.only_appended);
  exposure.next_look = began + kPauseFactor * (BootClock::now() - began);
  note_absorbed(exposure);
  return absorbed;
}

void File::note_absorbed(const Exposure& exposure) {
  if (in_use_.size() > 1 || current_.get() != &exposure) {
    doubt();  // To the other shadows, this is a change from outside.
  }
}

Result<void> File::absorb_range(const Access& access, Exposure& exposure, std::uint64_t begin,
                                std::uint64_t end) {
  const std::scoped_lock lock(mutex_);
  const Result<void> absorbed = exposure.shadow->absorb_range(access, exposure.only_appended, begin, end);
  note_absorbed(exposure);
  return absorbed;
}

Result<void> File::become_exact() {
  const std::scoped_lock lock(mutex_);
  is_exact_ = true;
  for (const auto& exposure : in_use_) {
    HITHER_TRY(exposure->writers.empty() ? Result<void>() : exposure->shadow->become_exact());
  }
  return {};
}

Result<bool> File::works_in_shadow(const Access& access) {
  HITHER_TRY(current_has_writers() ? check_current(access) : Result<void>());
  return current_has_writers();
}

Result<void> File::absorb_all(client::Core& core, client::Call& call, Look look, const Exposure* only) {
  for (const auto& exposure : in_use_) {
    if (only == nullptr || only == exposure.get()) {
      HITHER_TRY(absorb_one(core, call, *exposure, look));
    }
  }
  return {};
}

Result<void> File::absorb(client::Core& core, client::Call& call, Look look, const Exposure* only) {
  if (!has_writers()) {
    return {};
  }
  const std::scoped_lock lock(mutex_);
  return absorb_all(core, call, look, only);
}

Result<client::Attributes> File::attributes(client::Core& core, client::Call& call) {
  if (!has_writers()) {
    return client::get_attributes(core, call, inode_);
  }
  const std::scoped_lock lock(mutex_);
  if (!current_has_writers() || current_->shadow->size() <= kLargestAbsorbedForStat) {
    std::ignore = absorb_all(core, call, Look::kIfWritten);  // A failure is for the writer to hear of.
  }
  HITHER_ASSIGN(client::Attributes now, client::get_attributes(core, call, inode_));
  if (current_has_writers() && current_->shadow->is_written()) {
    const struct stat local = current_->shadow->status();
    now.size = static_cast<std::uint64_t>(local.st_size);
    now.allocated = std::min(now.size, static_cast<std::uint64_t>(local.st_blocks) * S_BLKSIZE);
    if (local.st_mtim.tv_sec != 0) {
      now.modified = now.changed = local.st_mtim;
    }
  }
  return now;
}

Result<std::size_t> File::read(const Access& access, std::uint64_t offset, std::span<char> out) {
  if (has_writers()) {
    const std::scoped_lock lock(mutex_);
    HITHER_ASSIGN(const bool in_shadow, works_in_shadow(access));
    if (in_shadow) {
      const ssize_t got =
          pread(current_->shadow->file().get(), out.data(), out.size(), static_cast<off_t>(offset));
      return got < 0 ? fail(errno) : Result<std::size_t>(static_cast<std::size_t>(got));
    }
    HITHER_TRY(absorb_all(access.core, access.call, Look::kIfWritten));
  }
  return client::read(access.core, access.call, access.handle, offset, out);
}

void File::drop_idle() {
  if (current_ && current_->users == 0) {
    current_.reset();
  }
}

void File::set_aside(Exposure& exposure) {
  exposure.seen = {};
  doubt();
}

Result<std::uint64_t> File::write(const Access& access, std::uint64_t offset, std::string_view bytes,
                                  bool append) {
  const std::scoped_lock lock(mutex_);
  HITHER_ASSIGN(const bool in_shadow, works_in_shadow(access));
  if (in_shadow) {
    const Shadow& shadow = *current_->shadow;
    current_->only_appended &= append;
    const iovec part{const_cast<char*>(bytes.data()), bytes.size()};
    const ssize_t put =
        pwritev2(shadow.file().get(), &part, 1, static_cast<off_t>(offset), append ? RWF_APPEND : 0);
    if (put != std::ssize(bytes)) {
      return fail(put < 0 ? errno : ENOSPC);
    }
    offset = append ? static_cast<std::uint64_t>(shadow.status().st_size - put) : offset;
    if (client::writes_through(access.core)) {
      const Result<void> absorbed =
          current_->shadow->absorb_range(access, current_->only_appended, offset, offset + bytes.size());
      note_absorbed(*current_);
      HITHER_TRY(absorbed);
    }
    return offset;
  }
  drop_idle();
  HITHER_TRY(absorb_all(access.core, access.call, Look::kIfWritten));
  HITHER_ASSIGN(const client::Written written,
                client::write(access.core, access.call, access.handle, offset, bytes,
                              {.append = append, .clear_setid = access.clears_setid}));
  for (const auto& exposure : in_use_) {
    // A shadow that is behind would get a gap of zeros.
    if (!exposure->writers.empty() || exposure->doubts != doubts_ ||
        !exposure->shadow->mirror_write(written.offset, bytes)) {
      set_aside(*exposure);
    }
  }
  return written.offset;
}

Result<void> File::truncate(client::Core& core, client::Call& call, const client::AttributeChanges& changes) {
  const std::scoped_lock lock(mutex_);
  const std::uint64_t size = changes.size.value_or(0);
  drop_idle();
  // At a full quota this fails, and truncating may be the cure.
  std::ignore = size == 0 ? Result<void>() : absorb_all(core, call, Look::kEvenMapped);
  HITHER_TRY(client::set_attributes(core, call, inode_, changes));
  for (const auto& exposure : in_use_) {
    HITHER_TRY(exposure->shadow->mirror_size(size, exposure->writers.empty()));
  }
  return {};
}

Result<void> File::allocate(const Access& access, int mode, std::uint64_t offset, std::uint64_t length) {
  const std::scoped_lock lock(mutex_);
  drop_idle();
  HITHER_TRY(absorb_all(access.core, access.call, Look::kEvenMapped));
  HITHER_TRY(client::allocate(access.core, access.call, access.handle, mode, offset, length));
  for (const auto& exposure : in_use_) {
    Shadow& shadow = *exposure->shadow;
    if ((mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) != 0) {
      HITHER_TRY(shadow.mirror_zeros(offset, length, exposure->writers.empty()));
    }
    if ((mode & FALLOC_FL_KEEP_SIZE) == 0 &&
        offset + length > static_cast<std::uint64_t>(shadow.status().st_size)) {
      HITHER_TRY(shadow.mirror_size(offset + length, exposure->writers.empty()));
    }
  }
  return {};
}

Result<std::size_t> File::change_unmirrored(const std::function<Result<std::size_t>()>& change) {
  const std::scoped_lock lock(mutex_);
  drop_idle();
  return in_use_.empty() ? change() : fail(EOPNOTSUPP);
}

void File::adopt(std::unique_ptr<Shadow> shadow, const client::Attributes& seen) {
  const std::scoped_lock lock(mutex_);
  if (!current_) {
    current_ = std::make_shared<Exposure>(Exposure{.shadow = std::move(shadow), .seen = seen});
  }
}

std::optional<std::uint64_t> File::idle_size() {
  const std::scoped_lock lock(mutex_);
  if (!current_ || current_->users != 0 || current_->shadow->is_in_memory()) {
    return std::nullopt;
  }
  return current_->shadow->size();
}

}  // namespace hither::agent
