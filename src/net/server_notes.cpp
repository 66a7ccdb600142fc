#include "net/server_notes.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/file.h"

namespace hither::net {
namespace {

constexpr std::chrono::minutes kBlockMemory{10};
constexpr std::size_t kDigestSize = 32;

std::string file_name(const std::string& subject, const char* kind) {
  return to_hex(sha256(subject).substr(0, kDigestSize / 2)) + kind;
}

std::string block_name(const Address& server) { return file_name(server.text(), ".no-udp"); }

std::string ticket_name(const Address& server, const TlsContext& context) {
  const std::optional<Identity>& identity = context.identity();
  return file_name(server.text() + (identity ? identity->key.id() : ""), ".ticket");
}

/// A ticket stands for the certificate that it was got with, so it is of no use after a renewal.
std::string holder_of(const TlsContext& context) {
  const std::optional<Identity>& identity = context.identity();
  return identity ? identity->certificate.fingerprint() : sha256("");
}

}  // namespace

bool ServerNotes::blocks_udp(const Address& server, WallTime now) {
  const std::string note = read(block_name(server));
  if (note.size() != sizeof(std::uint64_t)) {
    return false;
  }
  const WallTime then{std::chrono::seconds(read_big_endian<std::uint64_t>(note))};
  return then <= now && now < then + kBlockMemory;
}

void ServerNotes::note_blocked_udp(const Address& server, WallTime now) {
  std::string note;
  append_big_endian(note, static_cast<std::uint64_t>(now.time_since_epoch().count()));
  const std::string name = block_name(server);
  const std::scoped_lock lock(mutex_);
  known_[name] = unsaved_[name] = note;
}

quic::Resumption ServerNotes::resumption(const Address& server, const TlsContext& context) {
  const std::string note = read(ticket_name(server, context));
  if (note.size() <= kDigestSize || !note.starts_with(holder_of(context))) {
    return {};
  }
  const std::size_t token_size = static_cast<unsigned char>(note[kDigestSize]);
  const std::string rest = note.substr(kDigestSize + 1);
  return {.ticket = rest.substr(std::min(token_size, rest.size())), .token = rest.substr(0, token_size)};
}

void ServerNotes::note_resumption(const Address& server, const TlsContext& context,
                                  const quic::Resumption& resumption) {
  const std::string token = resumption.token.size() <= UINT8_MAX ? resumption.token : "";
  const std::string name = ticket_name(server, context);
  const std::string note = holder_of(context) + static_cast<char>(token.size()) + token + resumption.ticket;
  const std::scoped_lock lock(mutex_);
  known_[name] = unsaved_[name] = note;
}

/// A file begins with the digest of the rest, so it needs no sync: one that is torn counts as absent.
void ServerNotes::save() {
  std::unique_lock lock(mutex_);
  const auto notes = std::exchange(unsaved_, {});
  lock.unlock();
  if (folder_.empty() || notes.empty() || !make_folders(folder_)) {
    return;
  }
  for (const auto& [name, note] : notes) {
    if (const Result<Descriptor> file = open_file(folder_ + "/" + name, O_WRONLY | O_CREAT | O_TRUNC)) {
      std::ignore = write_at(*file, 0, sha256(note) + note);
    }
  }
}

std::string ServerNotes::read(const std::string& name) {
  {
    const std::scoped_lock lock(mutex_);
    if (const auto found = known_.find(name); found != known_.end()) {
      return found->second;
    }
  }
  const std::string stored = folder_.empty() ? "" : read_file(folder_ + "/" + name).value_or("");
  const std::string note = stored.substr(std::min(kDigestSize, stored.size()));
  return stored.starts_with(sha256(note)) ? note : "";
}

}  // namespace hither::net
