#include "simulation/program.h"

#include <fmt/core.h>
#include <sys/stat.h>

namespace hither::simulation {

Result<InodeId> Program::find(InodeId folder, const std::string& name) {
  HITHER_ASSIGN(const client::Attributes found, client::look_up(core, *this, folder, name));
  return found.inode == kNoInode ? fail(ENOENT, "there is no " + name) : Result<InodeId>(found.inode);
}

Result<std::vector<Program::Entry>> Program::list(InodeId folder) {
  std::vector<Entry> entries;
  std::uint64_t next = 0;
  const auto visit = [&](const client::ListedEntry& entry) {
    next = entry.next;
    if (entry.name != "." && entry.name != "..") {
      entries.push_back(
          {.name = std::string(entry.name), .inode = entry.inode, .is_folder = S_ISDIR(entry.type)});
    }
    return true;
  };
  for (std::optional<std::uint64_t> offset; offset != next;) {
    offset = next;
    HITHER_TRY(client::list(core, *this, folder, next, visit));
  }
  return entries;
}

Result<InodeId> Program::make(InodeId folder, const std::string& name, bool as_folder) {
  HITHER_ASSIGN(
      const client::Attributes made,
      client::create(core, *this, folder, name, {.mode = as_folder ? S_IFDIR | 0755U : S_IFREG | 0644U}));
  trace(fmt::format("{} has made {}/{} as {}", machine.name, raw(folder), name, raw(made.inode)));
  return made.inode;
}

Result<void> Program::remove(InodeId folder, const std::string& name, bool as_folder) {
  HITHER_TRY(client::remove(core, *this, folder, name, as_folder));
  trace(fmt::format("{} has removed {}/{}", machine.name, raw(folder), name));
  return {};
}

Result<void> Program::rename(InodeId folder, const std::string& name, InodeId new_folder,
                             const std::string& new_name, unsigned flags) {
  client::Moved moved;
  HITHER_TRY(client::rename(core, *this, folder, name, new_folder, new_name, flags, &moved));
  trace(fmt::format("{} has moved {} from {}/{} to {}/{}, and {} back", machine.name, raw(moved.there),
                    raw(folder), name, raw(new_folder), new_name, raw(moved.back)));
  return {};
}

Result<Program::File> Program::open(InodeId inode) {
  HITHER_ASSIGN(const client::HandleId handle, client::open(core, *this, inode, /*for_writing=*/false));
  return File(new client::HandleId(handle), [this](const client::HandleId* closed) {
    client::release(core, *this, *std::unique_ptr<const client::HandleId>(closed));
  });
}

Result<Program::File> Program::open(InodeId folder, const std::string& name) {
  // As the kernel does, it looks again if the file has gone between the two calls.
  while (true) {
    HITHER_ASSIGN(const InodeId inode, find(folder, name));
    if (Result<File> file = open(inode); file || file.error().code != ESTALE) {
      return file;
    }
  }
}

Result<std::string> Program::read(const File& file, std::size_t most) {
  std::string bytes(most, '?');
  HITHER_ASSIGN(const std::size_t length, client::read(core, *this, *file, 0, bytes));
  bytes.resize(length);
  return bytes;
}

Result<void> Program::write(const File& file, std::string_view bytes, client::WriteOptions options) {
  HITHER_TRY(client::write(core, *this, *file, 0, bytes, options));
  return {};
}

Result<void> Program::sync(const File& file) { return client::sync_file(core, *this, *file); }

}  // namespace hither::simulation
