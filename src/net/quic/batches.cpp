#include "net/quic/batches.h"

namespace hither::net::quic {

void Batches::add(const Route& route, std::string_view datagram, bool is_probe) {
  // The kernel cuts a batch at equal steps, so only its last datagram may be shorter than the first. It
  // refuses a batch whole, so a probe goes alone.
  Batch* last = batches_.empty() ? nullptr : &batches_.back();
  if (last == nullptr || last->is_probe || last->route != route || datagram.size() > last->segment ||
      last->bytes.size() % last->segment != 0) {
    batches_.push_back(
        {.route = route, .bytes = std::string(datagram), .segment = datagram.size(), .is_probe = is_probe});
    return;
  }
  last->bytes.reserve(UdpSocket::kMostDatagrams * last->segment);
  last->bytes += datagram;
}

int Batches::send(UdpSocket& socket) {
  int refusal = 0;
  for (; !batches_.empty(); batches_.pop_front()) {
    const Batch& batch = batches_.front();
    const auto send_batch = [&] {
      const Result<void> sent = socket.send(batch.route, batch.bytes, batch.segment);
      return sent ? 0 : sent.error().code;
    };
    int error = send_batch();
    if (error == EMSGSIZE) {
      // A socket may report on the next send that a probe was too large.
      error = batch.is_probe ? 0 : send_batch();
    }
    if (error == EAGAIN) {
      break;
    }
    refusal = error != 0 ? error : refusal;
  }
  return refusal;
}

}  // namespace hither::net::quic
