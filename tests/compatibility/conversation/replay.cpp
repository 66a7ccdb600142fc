#include <fmt/format.h>

#include <algorithm>
#include <map>

#include "base/file.h"
#include "conversation.h"
#include "facts.h"
#include "net/frame_codec.h"
#include "net/mailbox.h"

namespace hither::compatibility {
namespace {

/// One connection to the server, whose replies may come in another order than they once did.
class Caller {
 public:
  explicit Caller(std::shared_ptr<net::Connection> connection) : connection_(std::move(connection)) {
    connection_->start({.on_frame = [box = arrivals_](net::Frame frame) { box.put(std::move(frame)); },
                        .on_close = [box = arrivals_](const Error& error) { box.put(fail(error)); }});
  }
  Caller(const Caller&) = delete;
  Caller& operator=(const Caller&) = delete;
  ~Caller() { connection_->close(); }

  void send(net::Frame request) { connection_->send(std::move(request)); }

  Result<net::Frame> reply_to(std::uint64_t request_id) {
    while (!replies_.contains(request_id)) {
      HITHER_ASSIGN(const net::Frame frame, arrivals_.take());
      replies_[frame.request_id] = frame;
    }
    return std::move(replies_.extract(request_id).mapped());
  }

 private:
  std::shared_ptr<net::Connection> connection_;
  net::Mailbox<Result<net::Frame>> arrivals_;
  std::map<std::uint64_t, net::Frame> replies_;
};

Result<net::Frame> take_frame(std::string_view& bytes) {
  net::FrameDecoder decoder(net::kMaximumFrameSize);
  while (!bytes.empty()) {
    const std::span<char> space = decoder.space();
    const std::size_t count = bytes.copy(space.data(), space.size());
    bytes.remove_prefix(count);
    HITHER_ASSIGN(std::optional<net::Frame> frame, decoder.advance(count));
    if (frame) {
      return *std::move(frame);
    }
  }
  return fail(EIO, "the conversation ends inside a frame");
}

Result<void> compare(const net::Frame& recorded, const net::Frame& fresh) {
  const Facts then = facts_of(recorded);
  const Facts now = facts_of(fresh);
  if (std::ranges::includes(now, then)) {
    return {};
  }
  return fail(EPROTO, fmt::format("the reply to request {}, of verb {}, said\n  {}\nand now says\n  {}",
                                  recorded.request_id, recorded.verb, fmt::join(then, "\n  "),
                                  fmt::join(now, "\n  ")));
}

}  // namespace

Result<void> replay(const net::Dial& dial, const std::string& path) {
  HITHER_ASSIGN(const std::string tape, read_file(path));
  std::map<char, Caller> callers;
  std::map<unsigned, unsigned> compared;
  for (std::string_view rest = tape; !rest.empty();) {
    const char number = rest.front();
    rest.remove_prefix(1);
    HITHER_ASSIGN(net::Frame frame, take_frame(rest));
    if (!callers.contains(number)) {
      HITHER_ASSIGN(auto connection, dial());
      callers.try_emplace(number, std::move(connection));
    }
    Caller& caller = callers.at(number);
    if (frame.is_reply) {
      HITHER_ASSIGN(const net::Frame fresh, caller.reply_to(frame.request_id));
      HITHER_TRY(compare(frame, fresh));
      ++compared[frame.verb];
    } else {
      caller.send(std::move(frame));
    }
  }
  for (const auto& [verb, count] : compared) {
    fmt::print("verb {}: {} replies as recorded\n", verb, count);
  }
  return {};
}

}  // namespace hither::compatibility
