#pragma once

#include <map>
#include <mutex>
#include <string>

#include "net/address.h"
#include "net/quic/client.h"

namespace hither::net {

/// What a client has learnt of how to reach its servers, shared with its other processes through a folder.
/// All of it can be lost at no cost but time. See docs/formats/folders.md. Thread-safe.
class ServerNotes {
 public:
  /// With no `folder`, they last as long as this object.
  explicit ServerNotes(std::string folder) : folder_(std::move(folder)) {}

  /// Whether QUIC has lately failed to reach that server while TCP did.
  [[nodiscard]] bool blocks_udp(const Address& server, WallTime now);
  void note_blocked_udp(const Address& server, WallTime now);

  [[nodiscard]] quic::Resumption resumption(const Address& server, const TlsContext& context);

  /// Does not block. save() writes it to the folder.
  void note_resumption(const Address& server, const TlsContext& context, const quic::Resumption& resumption);
  void save();

 private:
  std::string read(const std::string& name);

  const std::string folder_;
  std::mutex mutex_;
  std::map<std::string, std::string> known_;  ///< By file name.
  std::map<std::string, std::string> unsaved_;
};

}  // namespace hither::net
