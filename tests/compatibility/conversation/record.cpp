#include <fmt/core.h>

#include <fstream>

#include "conversation.h"
#include "net/frame_codec.h"
#include "net/listener.h"
#include "net/mailbox.h"

namespace hither::compatibility {
namespace {

using Link = std::shared_ptr<net::Connection>;

/// Thread-safe.
class Tape {
 public:
  explicit Tape(const std::string& path) : file_(path, std::ios::binary) {}

  void append(std::uint8_t connection, const net::Frame& frame) {
    const std::scoped_lock lock(mutex_);
    file_.put(static_cast<char>(connection));
    const net::EncodedFrame parts = net::encode(frame).value();
    for (const std::string& part : parts) {
      file_ << part;
    }
    HITHER_CHECK(file_.flush());
  }

 private:
  std::mutex mutex_;
  std::ofstream file_;
};

/// A frame is on the tape before it can have any effect.
void pass_on(const Link& from, const Link& to, std::uint8_t number, const std::shared_ptr<Tape>& tape) {
  from->start({.on_frame =
                   [=](net::Frame frame) {
                     tape->append(number, frame);
                     to->send(std::move(frame));
                   },
               .on_close = [to](const Error&) { to->close(); }});
}

}  // namespace

Result<void> record(const net::Authority& authority, const net::Dial& dial, const std::string& path) {
  const auto tape = std::make_shared<Tape>(path);
  net::Mailbox<Link> arrivals;
  HITHER_ASSIGN(const auto listener,
                net::Listener::start(authority, {.address = {.host = "127.0.0.1", .port = 0}},
                                     [arrivals](const net::Arrival& one) { arrivals.put(one.connection); }));
  fmt::print("{}\n", listener->address().text());
  std::fflush(stdout);
  for (std::uint8_t number = 0; number < UINT8_MAX; ++number) {
    const Link client = arrivals.take();
    HITHER_ASSIGN(const Link server, dial());
    pass_on(server, client, number, tape);
    pass_on(client, server, number, tape);
    client->send({});  // The admission, which dial() has taken.
  }
  return fail(EMFILE, "a conversation cannot have so many connections");
}

}  // namespace hither::compatibility
