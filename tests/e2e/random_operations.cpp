#include "e2e/random_operations.h"

#include <fmt/core.h>
#include <sys/xattr.h>

#include <algorithm>
#include <cstdio>

namespace hither::e2e {
namespace {

using Answer = Result<std::string>;

/// Times that an operation sets lie before this, and those that the clock gives after it.
constexpr time_t kLatestSetTime = 1'000'000'000;

/// Where a manifest's first span ends.
constexpr off_t kSpanEnd = 64 * kMiB;

Answer answer(std::int64_t returned) {
  HITHER_ASSIGN(const std::int64_t number, sys(returned));
  return std::to_string(number);
}

/// POSIX allows either errno for a folder that is not empty.
Answer answer_to_removal(int returned) {
  return returned != 0 && errno == EEXIST ? fail(ENOTEMPTY) : answer(returned);
}

/// File systems differ in whether the call before this one moves the modification time.
Answer touch(const Descriptor& file) { return answer(futimens(file.get(), nullptr)); }

std::string describe(const Stat& status) {
  std::string text =
      fmt::format("mode {:o} modified {}", status.st_mode, std::min(status.st_mtim.tv_sec, kLatestSetTime));
  if (!S_ISDIR(status.st_mode)) {
    text += fmt::format(" links {} size {}", status.st_nlink, status.st_size);
  }
  return text;
}

std::string joined(const Names& names) {
  std::string text;
  for (const std::string& name : names) {
    text += name + " ";
  }
  return text;
}

void collect(const Path& root, const std::string& folder, mode_t type, Names& found) {
  for (const std::string& name : names_in(root / folder)) {
    const std::string path = folder + name;
    const mode_t its_type = stat_of(root / path).st_mode & S_IFMT;
    if (type == 0 || type == its_type) {
      found.push_back(path);
    }
    if (its_type == S_IFDIR) {
      collect(root, path + "/", type, found);
    }
  }
}

}  // namespace

Operation RandomOperations::next() {
  using Self = RandomOperations;
  struct Kind {
    Operation (Self::*draw)();
    std::size_t weight;
  };
  static constexpr auto kKinds = std::to_array<Kind>({
      {&Self::open_file, 10},   {&Self::close_file, 1},    {&Self::read, 12},         {&Self::write, 14},
      {&Self::resize_open, 3},  {&Self::resize_named, 2},  {&Self::allocate, 4},      {&Self::copy, 4},
      {&Self::store_mapped, 4}, {&Self::sync, 1},          {&Self::stat_open, 3},     {&Self::stat_named, 7},
      {&Self::list, 3},         {&Self::new_folder, 3},    {&Self::remove_folder, 3}, {&Self::remove_name, 5},
      {&Self::hard_link, 2},    {&Self::symbolic_link, 1}, {&Self::rename, 7},        {&Self::change_mode, 2},
      {&Self::change_times, 3}, {&Self::write_xattr, 3},   {&Self::remove_xattr, 1},  {&Self::read_xattr, 2},
  });
  std::size_t total = 0;
  for (const Kind& kind : kKinds) {
    total += kind.weight;
  }
  const auto* kind = kKinds.begin();
  for (std::size_t rest = below(total); rest >= kind->weight; ++kind) {
    rest -= kind->weight;
  }
  return (this->*kind->draw)();
}

Operation RandomOperations::open_file() {
  const std::size_t slot = below(Subject::kOpenFiles);
  int flags = std::array{O_RDONLY, O_WRONLY, O_RDWR, O_RDWR, O_RDWR, O_RDWR}[below(6)];
  flags |= one_in(2) ? O_CREAT : 0;
  flags |= (flags & O_CREAT) != 0 && one_in(4) ? O_EXCL : 0;
  flags |= (flags & O_ACCMODE) != O_RDONLY && one_in(6) ? O_TRUNC : 0;
  flags |= one_in(5) ? O_APPEND : 0;
  flags |= one_in(8) ? O_NOFOLLOW : 0;
  const std::string path = (flags & O_CREAT) != 0 ? new_path() : old_path(S_IFREG);
  return {fmt::format("open {} as #{} with flags 0{:o}", path, slot, flags), [=](Subject& on) -> Answer {
            HITHER_ASSIGN(Descriptor file, try_open(on.root / path, flags, 0666));
            const Stat status = stat_of(file);
            if (S_ISREG(status.st_mode)) {
              on.files[slot] = {.descriptor = std::move(file), .root = on.root, .flags = flags};
            }
            return describe(status);
          }};
}

Operation RandomOperations::close_file() {
  const std::size_t slot = any_slot();
  return {fmt::format("close #{}", slot), [=](Subject& on) -> Answer {
            on.files[slot] = {};
            return "";
          }};
}

Operation RandomOperations::read() {
  const std::size_t slot = any_slot();
  const off_t offset = one_in(3) ? 0 : any_offset();
  const auto length = static_cast<std::size_t>(one_in(3) ? 400'000 : any_length());
  return {fmt::format("read #{} at {} for {}", slot, offset, length), [=](Subject& on) -> Answer {
            std::string bytes(length, '\0');
            HITHER_ASSIGN(const std::int64_t got,
                          sys(pread(on.files[slot].descriptor.get(), bytes.data(), length, offset)));
            return summary(bytes.substr(0, static_cast<std::size_t>(got)));
          }};
}

Operation RandomOperations::write() {
  const std::size_t slot = any_slot();
  const off_t offset = any_offset();
  const auto length = static_cast<std::size_t>(any_length());
  const std::string bytes =
      one_in(8) ? std::string(length, one_in(2) ? '\0' : 'z') : random_bytes(length, random_());
  return {fmt::format("write #{} at {} for {}", slot, offset, length), [=](Subject& on) {
            const int file = on.files[slot].descriptor.get();
            return answer((on.files[slot].flags & O_APPEND) != 0
                              ? ::write(file, bytes.data(), length)
                              : pwrite(file, bytes.data(), length, offset));
          }};
}

Operation RandomOperations::resize_open() {
  const std::size_t slot = any_slot();
  const off_t size = any_offset();
  return {fmt::format("ftruncate #{} to {}", slot, size), [=](Subject& on) -> Answer {
            HITHER_TRY(sys(ftruncate(on.files[slot].descriptor.get(), size)));
            return describe(stat_of(on.files[slot].descriptor));
          }};
}

Operation RandomOperations::resize_named() {
  const std::string path = old_path(S_IFREG);
  const off_t size = any_offset();
  return {fmt::format("truncate {} to {}", path, size), [=](Subject& on) -> Answer {
            HITHER_TRY(sys(truncate(on.root / path, size)));
            return touch(must_open(on.root / path, O_RDONLY));
          }};
}

Operation RandomOperations::allocate() {
  const std::size_t slot = any_slot();
  const int mode = std::array{0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                              FALLOC_FL_ZERO_RANGE, FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE}[below(5)];
  const off_t offset = any_offset();
  const off_t length = any_length();
  return {fmt::format("fallocate #{} mode {} at {} for {}", slot, mode, offset, length),
          [=](Subject& on) -> Answer {
            HITHER_TRY(sys(fallocate(on.files[slot].descriptor.get(), mode, offset, length)));
            return touch(on.files[slot].descriptor);
          }};
}

Operation RandomOperations::copy() {
  const std::string path = old_path(S_IFREG);
  const std::size_t slot = any_slot();
  const off_t from = one_in(2) ? 0 : any_offset();
  const off_t to = any_offset();
  const off_t length = any_length();
  return {fmt::format("copy {} at {} to #{} at {} for {}", path, from, slot, to, length),
          [=](Subject& on) -> Answer {
            const Subject::OpenFile& target = on.files[slot];
            if (!target.descriptor) {
              return fail(EBADF);
            }
            HITHER_ASSIGN(const Descriptor source, try_open(target.root / path, O_RDONLY));
            const Stat status = stat_of(source);
            if (S_ISDIR(status.st_mode)) {
              return fail(EISDIR);
            }
            // Else a short copy within one file could go on into what it has just added.
            const off_t present = std::clamp<off_t>(status.st_size - from, 0, length);
            HITHER_ASSIGN(const std::int64_t copied,
                          copy_range(source, from, target.descriptor, to, present));
            return answer(copied);
          }};
}

Operation RandomOperations::store_mapped() {
  const std::size_t slot = any_slot();
  const auto offset = static_cast<std::size_t>(any_offset());
  const auto length = static_cast<std::size_t>(any_length());
  const std::string bytes = random_bytes(length, random_());
  const bool with_msync = one_in(3);
  return {fmt::format("store mapped in #{} at {} for {}, msync {}", slot, offset, length, with_msync),
          [=](Subject& on) -> Answer {
            const Subject::OpenFile& file = on.files[slot];
            const bool mappable = (file.flags & (O_ACCMODE | O_APPEND)) == O_RDWR;
            const auto size = static_cast<std::size_t>(mappable ? stat_of(file.descriptor).st_size : 0);
            if (size == 0) {
              return "nothing to map";
            }
            const std::size_t start = offset % size;
            const std::string fitting = bytes.substr(0, size - start);
            std::string replaced;
            {
              Mapping mapping(file.descriptor, size);
              replaced = mapping.load(start, fitting.size());
              mapping.store(start, fitting);
              if (with_msync) {
                mapping.sync();
              }
            }
            HITHER_TRY(touch(file.descriptor));
            return summary(replaced);
          }};
}

Operation RandomOperations::sync() {
  const std::size_t slot = any_slot();
  return {fmt::format("fsync #{}", slot),
          [=](Subject& on) { return answer(fsync(on.files[slot].descriptor.get())); }};
}

Operation RandomOperations::stat_open() {
  const std::size_t slot = any_slot();
  return {fmt::format("seek to the end of #{} and fstat", slot), [=](Subject& on) -> Answer {
            HITHER_ASSIGN(const std::int64_t end, sys(lseek(on.files[slot].descriptor.get(), 0, SEEK_END)));
            return fmt::format("end {} {}", end, describe(stat_of(on.files[slot].descriptor)));
          }};
}

Operation RandomOperations::stat_named() {
  const std::string path = one_in(4) ? new_path() : old_path();
  const int flags = one_in(2) ? AT_SYMLINK_NOFOLLOW : 0;
  return {fmt::format("{} {}", flags == 0 ? "stat" : "lstat", path), [=](Subject& on) -> Answer {
            Stat status{};
            HITHER_TRY(sys(fstatat(AT_FDCWD, on.root / path, &status, flags)));
            return describe(status) + (S_ISLNK(status.st_mode) ? link_target(on.root / path) : "");
          }};
}

Operation RandomOperations::list() {
  const std::string path = one_in(3) ? "." : old_path(S_IFDIR);
  return {"list " + path, [=](Subject& on) -> Answer {
            HITHER_ASSIGN(const Names names, list_folder((on.root / path).text()));
            return joined(names);
          }};
}

Operation RandomOperations::new_folder() {
  const std::string path = new_path();
  return {"mkdir " + path, [=](Subject& on) { return answer(mkdir(on.root / path, 0777)); }};
}

Operation RandomOperations::remove_folder() {
  const std::string path = old_path(S_IFDIR);
  return {"rmdir " + path, [=](Subject& on) { return answer_to_removal(rmdir(on.root / path)); }};
}

Operation RandomOperations::remove_name() {
  const std::string path = old_path();
  return {"unlink " + path, [=](Subject& on) { return answer(unlink(on.root / path)); }};
}

Operation RandomOperations::hard_link() {
  const std::string from = old_path();
  const std::string to = new_path();
  return {fmt::format("link {} as {}", from, to),
          [=](Subject& on) { return answer(link(on.root / from, on.root / to)); }};
}

Operation RandomOperations::symbolic_link() {
  const std::string target = one_in(2) ? any_name() : old_path();
  const std::string path = new_path();
  return {fmt::format("symlink {} -> {}", path, target),
          [=](Subject& on) { return answer(symlink(target.c_str(), on.root / path)); }};
}

Operation RandomOperations::rename() {
  const unsigned flags = std::array{0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE}[below(4)];
  const std::string from = old_path();
  const std::string to = flags == RENAME_EXCHANGE || one_in(4) ? old_path() : new_path();
  return {fmt::format("rename {} to {} with flags {}", from, to, flags), [=](Subject& on) {
            const int returned = renameat2(AT_FDCWD, on.root / from, AT_FDCWD, on.root / to, flags);
            return flags == 0 ? answer_to_removal(returned) : answer(returned);
          }};
}

Operation RandomOperations::change_mode() {
  const std::string path = old_path();
  const auto mode = static_cast<mode_t>(S_IRWXU | below(0100));  // The owner must still be able to look.
  return {fmt::format("chmod {} to {:o}", path, mode),
          [=](Subject& on) { return answer(chmod(on.root / path, mode)); }};
}

Operation RandomOperations::change_times() {
  const std::string path = old_path();
  const timespec time{.tv_sec = static_cast<time_t>(below(kLatestSetTime))};
  return {fmt::format("utimens {} to {}", path, time.tv_sec), [=](Subject& on) {
            const std::array times{time, time};
            return answer(utimensat(AT_FDCWD, on.root / path, times.data(), AT_SYMLINK_NOFOLLOW));
          }};
}

Operation RandomOperations::write_xattr() {
  const std::string path = old_path();
  const std::string name = any_xattr();
  const std::size_t length = one_in(5) ? 0 : below(200);
  const std::string value = random_bytes(length, random_());
  const int flags = std::array<int, 4>{0, 0, XATTR_CREATE, XATTR_REPLACE}[below(4)];
  return {fmt::format("setxattr {} {} for {} with flags {}", path, name, length, flags), [=](Subject& on) {
            return answer(setxattr(on.root / path, name.c_str(), value.data(), length, flags));
          }};
}

Operation RandomOperations::remove_xattr() {
  const std::string path = old_path();
  const std::string name = any_xattr();
  return {fmt::format("removexattr {} {}", path, name),
          [=](Subject& on) { return answer(removexattr(on.root / path, name.c_str())); }};
}

Operation RandomOperations::read_xattr() {
  const std::string path = old_path();
  const std::string name = any_xattr();
  return {fmt::format("getxattr {} {} and list", path, name), [=](Subject& on) -> Answer {
            HITHER_ASSIGN(const std::string value, get_xattr(on.root / path, name));
            return joined(user_xattrs(on.root / path)) + summary(value);
          }};
}

std::string RandomOperations::any_name() { return {"abcde"[below(5)]}; }

std::string RandomOperations::any_xattr() { return one_in(2) ? "user.one" : "user.two"; }

std::string RandomOperations::old_path(mode_t type) {
  Names found;
  collect(reference_.root, "", one_in(8) ? 0 : type, found);
  if (found.empty()) {
    return any_name();
  }
  const std::string path = found[below(found.size())];
  return one_in(15) ? path + "/" + any_name() : path;
}

std::string RandomOperations::new_path() {
  const std::string folder = one_in(3) ? "" : old_path(S_IFDIR) + "/";
  return folder + any_name();
}

std::size_t RandomOperations::any_slot() {
  std::size_t slot = below(Subject::kOpenFiles);
  for (std::size_t tried = 1; tried < Subject::kOpenFiles && !reference_.files[slot].descriptor; ++tried) {
    slot = (slot + 1) % Subject::kOpenFiles;
  }
  return slot;
}

off_t RandomOperations::any_length() {
  const std::size_t scale =
      one_in(40) ? 3 * kMiB : std::array<std::size_t, 3>{100, 10'000, 200'000}[below(3)];
  const std::size_t length = 1 + below(scale);
  return static_cast<off_t>(one_in(5) ? length / (4 * kKiB) * (4 * kKiB) + 4 * kKiB : length);
}

off_t RandomOperations::any_offset() {
  if (one_in(300)) {
    return kSpanEnd - any_length();
  }
  return one_in(6) ? 0 : any_length();
}

}  // namespace hither::e2e
