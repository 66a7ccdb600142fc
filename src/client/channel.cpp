#include "client/channel.h"

#include "net/messages.h"

namespace hither::client {
namespace {

constexpr auto kExchangeTimeout = std::chrono::seconds(15);
constexpr auto kLookGap = std::chrono::milliseconds(250);
constexpr auto kLongestStall = std::chrono::seconds(3);

}  // namespace

net::Frame make_greet() {
  proto::Greet greet;
  greet.set_oldest_version(net::kProtocolVersion);
  greet.set_newest_version(net::kProtocolVersion);
  greet.set_knows_exports(true);
  return net::make_frame(proto::VERB_GREET, greet);
}

bool StallWatch::is_stuck(net::Connection& connection) {
  const Instant now = BootClock::now();
  since_ = connection.outflow() == net::Outflow::kStalled ? since_.value_or(now) : std::optional<Instant>();
  return since_ && now > *since_ + kLongestStall;
}

Channel::Channel(std::shared_ptr<net::Connection> connection, Events events)
    : connection_(std::move(connection)), events_(std::move(events)) {
  auto finished = std::make_shared<std::promise<void>>();
  finished_ = finished->get_future();
  connection_->start({.on_frame = [this](net::Frame frame) { receive(std::move(frame)); },
                      .on_close =
                          [this, finished](const Error& cause) {
                            closed(cause);
                            finished->set_value();
                          }});
}

Channel::~Channel() {
  connection_->close();
  finished_.wait();
}

bool Channel::request(net::Frame frame, OnReply on_reply) {
  const std::scoped_lock lock(mutex_);
  if (closed_) {
    return false;
  }
  frame.request_id = ++last_request_;
  open_.emplace(frame.request_id, std::move(on_reply));
  connection_->send(std::move(frame));
  return true;
}

Result<net::Frame> Channel::exchange(net::Frame frame) {
  auto promise = std::make_shared<std::promise<Result<net::Frame>>>();
  auto reply = promise->get_future();
  if (!request(std::move(frame), [promise](Result<net::Frame> got) { promise->set_value(std::move(got)); })) {
    return fail(kDisconnected, "the server closed the connection; see its log");
  }
  const Instant deadline = BootClock::now() + kExchangeTimeout;
  StallWatch watch;
  while (reply.wait_for(kLookGap) != std::future_status::ready) {
    if (BootClock::now() > deadline || watch.is_stuck(*connection_)) {
      connection_->close();
      return fail(ETIMEDOUT, "the server does not answer; check the link, and see the server's log");
    }
  }
  return reply.get();
}

Result<std::string> Channel::greet() {
  HITHER_ASSIGN(const net::Frame reply, exchange(make_greet()));
  HITHER_ASSIGN(const auto greeting, net::parse<proto::Greeting>(reply));
  encryption_ = greeting.encryption();
  write_through_ = greeting.write_through();
  exported_ = greeting.exported();
  return greeting.volume_id();
}

void Channel::receive(net::Frame frame) {
  if (!frame.is_reply) {
    if (events_.on_push) {
      events_.on_push(frame);
    }
    return;
  }
  std::unique_lock lock(mutex_);
  const auto request = open_.extract(frame.request_id);
  lock.unlock();
  if (!request) {
    connection_->close();
  } else if (frame.is_failure) {
    request.mapped()(fail(net::failure_in(frame)));
  } else {
    request.mapped()(std::move(frame));
  }
}

void Channel::closed(const Error& cause) {
  std::unique_lock lock(mutex_);
  closed_ = true;
  const auto open = std::exchange(open_, {});
  lock.unlock();
  for (const auto& [id, on_reply] : open) {
    on_reply(fail(kDisconnected, cause.describe()));
  }
  if (events_.on_close) {
    events_.on_close(cause);
  }
}

}  // namespace hither::client
