#include "agent/descriptions.h"

#include <fmt/core.h>
#include <poll.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>

#include "client/naming.h"

namespace hither::agent {
namespace {

/// Each agent starts somewhere else, so that a descriptor of a dead one means nothing to the next.
std::uint64_t first_number() {
  constexpr std::uint64_t kQuarter = std::uint64_t{1} << (wire::kDescriptionBits - 2);
  return kQuarter + read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))) % kQuarter;
}

bool has_exited(pid_t process, const Descriptor& exit_event) {
  pollfd event{.fd = exit_event.get(), .events = POLLIN};
  return exit_event ? poll(&event, 1, 0) > 0 : kill(process, 0) != 0 && errno == ESRCH;
}

}  // namespace

wire::Kind Description::kind(bool as_token) const {
  if (!file || as_token) {
    return file ? wire::Kind::kToken : wire::Kind::kInert;
  }
  if (!may_write()) {
    return wire::Kind::kReader;
  }
  return (flags & O_DSYNC) != 0 || writes_through ? wire::Kind::kSyncWriter : wire::Kind::kWriter;
}

Descriptions::Descriptions(client::Core& core, client::Call& background, Files& files,
                           const StandIns& stand_ins, wire::Bulletin& bulletin, Failures& failures,
                           std::string rescue_folder)
    : core_(core),
      background_(background),
      files_(files),
      stand_ins_(stand_ins),
      bulletin_(bulletin),
      failures_(failures),
      rescue_folder_(std::move(rescue_folder)),
      first_number_(first_number()) {}

DescriptionRef Descriptions::make(const client::Attributes& file, int flags,
                                  std::optional<client::HandleId> handle) {
  DescriptionRef made(
      new Description{.number = ++last_number_,
                      .inode = file.inode,
                      .type = file.mode & S_IFMT,
                      .file = handle ? files_.get(file.inode) : nullptr,
                      .handle = handle.value_or(client::HandleId()),
                      .writes_through = (flags & O_ACCMODE) != O_RDONLY && client::writes_through(core_),
                      .flags = flags},
      [this](const Description* over) { release(*std::unique_ptr<const Description>(over)); });
  const std::scoped_lock lock(mutex_);
  ++counts_[file.inode];
  return made;
}

void Descriptions::release(const Description& description) {
  if (description.file) {
    client::release(core_, background_, description.handle);
  }
  bulletin_.unsettled -= description.has_locked ? 1 : 0;
  std::unique_lock lock(mutex_);
  if (--counts_[description.inode] == 0) {
    counts_.erase(description.inode);
    lock.unlock();
    client::forget(core_, description.inode);
  }
}

void Descriptions::forget_if_unused(InodeId inode) {
  files_.stop_keeping(inode);
  std::unique_lock lock(mutex_);
  if (!counts_.contains(inode)) {
    lock.unlock();
    client::forget(core_, inode);
  }
}

Result<Descriptor> Descriptions::add(client::Call& call, const DescriptionRef& description, bool exposed) {
  description->has_token = !exposed;
  Result<Descriptor> first =
      exposed ? expose_locked(call, *description) : stand_ins_.make_token(description->number);
  if (first) {
    const std::scoped_lock lock(mutex_);
    descriptions_.emplace(description->number, description);
  }
  return first;
}

Result<Descriptor> Descriptions::expose_locked(client::Call& call, Description& description) {
  const int flags = description.flags & (O_ACCMODE | O_APPEND | O_NONBLOCK);
  const Exposure::Writer writer{.handle = description.handle, .clears_setid = description.clears_setid};
  HITHER_ASSIGN(auto exposure,
                description.file->expose(description.access(core_, call),
                                         description.may_write() ? std::optional(writer) : std::nullopt,
                                         (flags & O_APPEND) != 0));
  Result<Descriptor> made = reopen(exposure->shadow->file(), flags);
  const Result<void> marked =
      made ? mark(*made, description.number, !description.may_read()) : fail(made.error());
  if (!marked) {
    description.file->leave(*exposure, description.handle);
    return fail(marked.error());
  }
  lseek(made->get(), static_cast<off_t>(description.offset), SEEK_SET);
  description.exposure = std::move(exposure);
  description.copy = {};
  description.is_exposed = true;
  return made;
}

Result<Descriptor> Descriptions::expose(client::Call& call, Description& description) {
  const std::scoped_lock lock(description.mutex);
  if (description.has_ended || !description.has_token) {
    return description.has_ended ? fail(EBADF) : Result<Descriptor>(Descriptor());
  }
  if (!description.exposure) {
    HITHER_ASSIGN(description.exposed, expose_locked(call, description));
  }
  Descriptor copy(fcntl(description.exposed.get(), F_DUPFD_CLOEXEC, 0));
  return copy ? Result<Descriptor>(std::move(copy)) : fail(ENFILE);
}

Result<DescriptionRef> Descriptions::find(std::uint64_t number) {
  const std::scoped_lock lock(mutex_);
  const auto found = descriptions_.find(number);
  if (found == descriptions_.end()) {
    return fail(number > first_number_ && number <= last_number_ ? EBADF : ENOTCONN);
  }
  return found->second;
}

std::vector<DescriptionRef> Descriptions::all() {
  std::vector<DescriptionRef> found;
  const std::scoped_lock lock(mutex_);
  found.reserve(descriptions_.size());
  for (const auto& [number, description] : descriptions_) {
    found.push_back(description);
  }
  return found;
}

Result<DescriptionRef> Descriptions::identify(const Descriptor& unknown) {
  struct stat status{};
  if (fstat(unknown.get(), &status) != 0) {
    return fail(EBADF);
  }
  const auto is_shadow_of = [&](Description& description) {
    // A description does not see its own mark. Asking that first spares a wait for a busy mutex.
    if (!description.file || sees_mark(unknown, description.number) || !description.is_exposed) {
      return false;
    }
    const std::scoped_lock lock(description.mutex);
    if (!description.exposure) {
      return false;
    }
    const Shadow& shadow = *description.exposure->shadow;
    const struct stat own = shadow.status();
    return own.st_dev == status.st_dev && own.st_ino == status.st_ino &&
           sees_mark(shadow.file(), description.number);
  };
  for (DescriptionRef& description : all()) {
    if (S_ISDIR(status.st_mode) ? stand_ins_.is_token(unknown, status, description->number)
                                : is_shadow_of(*description)) {
      return std::move(description);
    }
  }
  return fail(EBADF);
}

void Descriptions::note_lock(const DescriptionRef& description, pid_t process) {
  bulletin_.unsettled += description->has_locked.exchange(true) ? 0 : 1;
  const std::pair key(description->inode, process);
  const std::scoped_lock lock(mutex_);
  if (process != 0 && !lockers_.contains(key)) {
    lockers_[key] = std::make_shared<Locker>(
        description, Descriptor(static_cast<int>(syscall(SYS_pidfd_open, process, 0))));
  }
}

void Descriptions::drop_lockers(client::Call& call,
                                const std::function<bool(pid_t, const Locker&)>& is_over) {
  std::vector<std::pair<pid_t, std::shared_ptr<Locker>>> over;
  std::unique_lock lock(mutex_);
  std::erase_if(lockers_, [&](const auto& entry) {
    return is_over(entry.first.second, *entry.second) &&
           (over.emplace_back(entry.first.second, entry.second), true);
  });
  lock.unlock();
  for (const auto& [process, locker] : over) {
    const Description& description = *locker->description;
    // Whoever locks next must find what was written. A failure is reported when the writer ends.
    std::ignore = description.file->absorb(core_, call, File::Look::kEvenMapped);
    std::ignore =
        client::close_descriptor(core_, call, description.handle, static_cast<std::uint64_t>(process));
  }
}

bool Descriptions::is_open(Description& description) const {
  if (description.has_token && !stand_ins_.token_is_open(description.number)) {
    description.has_token = false;
    description.exposed = {};
  }
  return description.has_token ||
         (description.exposure && sees_mark(description.exposure->shadow->file(), description.number));
}

Result<void> Descriptions::close(client::Call& call, const DescriptionRef& description, pid_t process) {
  const std::scoped_lock lock(description->mutex);
  Result<void> absorbed;
  if (description->exposure && description->may_write()) {
    absorbed = description->file->absorb(core_, call, File::Look::kIfWritten, description->exposure.get());
  }
  drop_lockers(call, [&](pid_t owner, const Locker& locker) {
    return owner == process && locker.description->inode == description->inode;
  });
  end(call, description, false);
  return absorbed;
}

void Descriptions::end(client::Call& call, const DescriptionRef& description, bool even_if_open) {
  if (description->has_ended || (!even_if_open && is_open(*description))) {
    return;
  }
  if (const std::shared_ptr<Exposure>& exposure = description->exposure) {
    const Result<void> absorbed =
        description->may_write()
            ? description->file->absorb(core_, call, File::Look::kEvenMapped, exposure.get())
            : Result<void>();
    if (!absorbed && absorbed.error().code == EINTR && !even_if_open) {
      return;  // The next sweep goes on.
    }
    if (!absorbed) {
      rescue(call, *description, absorbed.error());
    }
    description->file->leave(*exposure, description->handle);
  }
  description->has_ended = true;
  description->exposure = nullptr;
  description->exposed = {};
  if (description->has_locked) {
    drop_lockers(call, [&](pid_t, const Locker& locker) { return locker.description == description; });
  }
  if (description->file) {
    files_.keep_if_worthwhile(description->file);
  }
  const std::scoped_lock lock(mutex_);
  descriptions_.erase(description->number);
}

void Descriptions::rescue(client::Call& call, const Description& description, const Error& cause) {
  const auto naming = client::get_naming(core_, call, description.inode);
  const std::string name = naming ? naming->name : fmt::format("inode {}", raw(description.inode));
  const std::string shadow = fmt::format("/proc/self/fd/{}", description.exposure->shadow->file().get());
  const std::string kept = fmt::format("{}/{:x}", rescue_folder_, description.number);
  std::error_code error;
  // A link needs no room, which may be what ran out.
  const bool is_kept = make_folders(rescue_folder_) &&
                       (linkat(AT_FDCWD, shadow.c_str(), AT_FDCWD, kept.c_str(), AT_SYMLINK_FOLLOW) == 0 ||
                        std::filesystem::copy_file(shadow, kept, error));
  failures_.note({.code = cause.code,
                  .message = fmt::format("not all that was written to '{}' is in the volume ({}); {}",
                                         printable(name), cause.describe(),
                                         is_kept ? "the whole file is kept as " + kept
                                                 : "it could not be kept in " + rescue_folder_ + " either")});
}

void Descriptions::sweep(client::Call& call, bool only_unsettled) {
  drop_lockers(call,
               [](pid_t process, const Locker& locker) { return has_exited(process, locker.exit_event); });
  for (const DescriptionRef& description : all()) {
    const bool matters = description->has_locked || (description->is_exposed && description->may_write());
    if (only_unsettled && !matters) {
      continue;
    }
    std::unique_lock lock(description->mutex, std::defer_lock);
    if (matters ? (lock.lock(), true) : lock.try_lock()) {
      end(call, description, false);
    }
  }
}

void Descriptions::end_all(client::Call& call) {
  drop_lockers(call, [](pid_t, const Locker&) { return true; });
  for (const DescriptionRef& description : all()) {
    const std::scoped_lock lock(description->mutex);
    end(call, description, true);
  }
}

bool Descriptions::empty() {
  const std::scoped_lock lock(mutex_);
  return descriptions_.empty();
}

}  // namespace hither::agent
