#pragma once

#include <memory>
#include <optional>
#include <string>

#include "net/line.h"
#include "net/transport.h"

namespace hither::net {

class ServerNotes;
namespace quic {
class Pool;
}  // namespace quic

/// Opens a client's lines on the transport that it has chosen. Over QUIC, lines to one server with one
/// context are streams of one connection. Lines may outlive this. Thread-safe.
class Carriers {
 public:
  /// Notes on servers go to `notes_folder`, if there is one. Only QUIC starts threads.
  explicit Carriers(Transport transport = Transport::kTcp, std::string notes_folder = {});
  Carriers(const Carriers&) = delete;
  Carriers& operator=(const Carriers&) = delete;
  ~Carriers();

  /// As Line::open(). `early` is a request that changes nothing. It is sent only if it can go with the first
  /// packet of the handshake, which the line then says.
  Result<Line> open(const Address& address, const TlsContext& context, WallTime now,
                    const std::stop_token& stop = {}, const std::optional<Frame>& early = std::nullopt);

 private:
  struct Attempt;

  Result<Line> open_quic(const Attempt& attempt);
  Result<Line> open_either(const Attempt& attempt);

  const Transport transport_;
  const std::shared_ptr<ServerNotes> notes_;
  const std::unique_ptr<quic::Pool> pool_;
};

}  // namespace hither::net
