#include "simulation/program.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>

#include "client/chunk_messages.h"
#include "net/messages.h"

namespace hither::simulation {

proto::Command command_at(const std::string& path, const std::string& request_id) {
  proto::Command command;
  command.mutable_place()->set_path(path);
  command.set_request_id(request_id);
  return command;
}

bool names_as_unreachable(const proto::Outcome& outcome, const ClientMachine& machine) {
  return std::ranges::any_of(outcome.unreachable(),
                             [&](const std::string& client) { return client.contains(machine.name); });
}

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

Result<Tree> Program::read_tree(InodeId folder, const std::string& prefix) {
  Tree tree;
  HITHER_ASSIGN(const auto entries, list(folder));
  for (const Entry& entry : entries) {
    if (entry.is_folder) {
      HITHER_ASSIGN(Tree below, read_tree(entry.inode, prefix + entry.name + "/"));
      tree.merge(below);
      tree[prefix + entry.name + "/"] = {};
    } else {
      HITHER_ASSIGN(const File file, open(entry.inode));
      HITHER_ASSIGN(const client::Attributes attributes, client::get_attributes(core, *this, entry.inode));
      HITHER_ASSIGN(tree[prefix + entry.name], read(file, attributes.size + 1));
    }
  }
  return tree;
}

Result<void> Program::remove_all_in(InodeId folder) {
  HITHER_ASSIGN(const auto entries, list(folder));
  for (const Entry& entry : entries) {
    if (entry.is_folder) {
      HITHER_TRY(remove_all_in(entry.inode));
    }
    HITHER_TRY(remove(folder, entry.name, entry.is_folder));
  }
  return {};
}

Result<proto::Outcome> Program::run(const proto::Command& command) {
  const std::string title = fmt::format("command {} '{}' at /{}", static_cast<int>(command.kind_case()),
                                        command.request_id(), command.place().path());
  trace(fmt::format("{} begins {}", machine.name, title));
  Result<proto::Outcome> outcome = remote.run(command, *this, {.patience = Duration::max()});
  trace(fmt::format(
      "{} ends {}: {}", machine.name, title,
      outcome ? fmt::format("{} unreachable", outcome->unreachable_size()) : outcome.error().describe()));
  return outcome;
}

Result<void> Program::upload(std::string_view chunk) {
  proto::PutChunks message;
  std::string payload;
  client::append_chunk(chunk::Digest::of(chunk), chunk, chunk::Compression::kNone, *message.add_chunks(),
                       payload);
  HITHER_ASSIGN(const net::Frame reply,
                remote.exchange(net::make_frame(proto::VERB_PUT_CHUNKS, message, std::move(payload)), *this,
                                {.patience = Duration::max()}));
  HITHER_TRY(net::parse<proto::ChunksPut>(reply));
  return {};
}

}  // namespace hither::simulation
