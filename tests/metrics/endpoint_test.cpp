#include "metrics/endpoint.h"

#include <gmock/gmock.h>
#include <poll.h>
#include <sys/socket.h>

#include "net/socket.h"
#include "support/expect.h"

namespace hither::metrics {
namespace {

using testing::EndsWith;
using testing::HasSubstr;
using testing::StartsWith;

class MetricsEndpoint : public testing::Test {
 protected:
  static Instant deadline() { return BootClock::now() + std::chrono::seconds(60); }

  [[nodiscard]] Descriptor call() const { return must(net::connect_to(endpoint_->address(), deadline())); }

  static void say(const Descriptor& socket, std::string_view text) {
    ASSERT_EQ(send(socket.get(), text.data(), text.size(), MSG_NOSIGNAL), std::ssize(text));
  }

  static std::string hear(const Descriptor& socket) {
    std::string text;
    std::string block(64 * kKiB, '\0');
    for (ssize_t got = 1; got > 0; text.append(block, 0, static_cast<std::size_t>(std::max(got, 0L)))) {
      must(net::wait_for(socket, POLLIN, deadline()));
      got = recv(socket.get(), block.data(), block.size(), 0);
    }
    return text;
  }

  [[nodiscard]] std::string ask(const std::string& start) const {
    const Descriptor socket = call();
    say(socket, start + " HTTP/1.1\r\nHost: localhost\r\n\r\n");
    return hear(socket);
  }

  std::atomic<bool> is_well_ = true;
  std::atomic<std::size_t> help_size_ = 1;
  std::unique_ptr<Endpoint> endpoint_ = must(Endpoint::start(
      {.host = "127.0.0.1"},
      {.collect = [this](Page& page) { page.gauge("answer", std::string(help_size_, 'a'), 42); },
       .health = [this] { return is_well_ ? Result<void>() : fail(EIO, "the disk\nis gone"); }}));
};

TEST_F(MetricsEndpoint, ServesThePage) {
  const std::string response = ask("GET /metrics?x=1");
  const std::size_t body_size = response.size() - response.find("\r\n\r\n") - 4;
  EXPECT_THAT(response, StartsWith("HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4"));
  EXPECT_THAT(response, HasSubstr("Content-Length: " + std::to_string(body_size) + "\r\n"));
  EXPECT_THAT(response, EndsWith("\nhither_answer 42\n"));
  EXPECT_THAT(ask("HEAD /metrics"), EndsWith("\r\n\r\n"));
}

TEST_F(MetricsEndpoint, TheHealthCheckSaysWhatIsWrong) {
  EXPECT_THAT(ask("GET /healthz"), AllOf(StartsWith("HTTP/1.1 200 "), EndsWith("\r\nok\n")));
  EXPECT_THAT(ask("GET /metrics"), HasSubstr("\nhither_healthy 1\n"));
  is_well_ = false;
  EXPECT_THAT(ask("GET /healthz"),
              AllOf(StartsWith("HTTP/1.1 503 "), EndsWith("\r\nthe disk\\x0ais gone\n")));
  EXPECT_THAT(ask("GET /metrics"), HasSubstr("\nhither_healthy 0\n"));
}

TEST_F(MetricsEndpoint, RefusesWhatElseIsAsked) {
  EXPECT_THAT(ask("GET /"), StartsWith("HTTP/1.1 404 "));
  EXPECT_THAT(ask("POST /metrics"), StartsWith("HTTP/1.1 405 "));
  const Descriptor blank = call();
  say(blank, "\n\n");
  EXPECT_THAT(hear(blank), StartsWith("HTTP/1.1 405 "));
  const Descriptor endless = call();
  say(endless, std::string(16 * kKiB, 'a'));
  EXPECT_EQ(hear(endless), "");
}

TEST_F(MetricsEndpoint, SlowCallersKeepNobodyWaiting) {
  std::vector<Descriptor> silent(100);
  for (Descriptor& socket : silent) {
    socket = call();
  }
  help_size_ = 16 * kMiB;
  const Descriptor deaf = call();
  say(deaf, "GET /metrics HTTP/1.1\r\n\r\n");
  const Descriptor halting = call();
  say(halting, "GET /hea");
  EXPECT_THAT(ask("GET /healthz"), EndsWith("ok\n"));
  say(halting, "lthz HTTP/1.1\r\n\r\n");
  EXPECT_THAT(hear(halting), EndsWith("ok\n"));
  EXPECT_TRUE(hear(deaf).ends_with("\nhither_answer 42\n"));
}

TEST_F(MetricsEndpoint, AnAddressInUseIsAnErrorThatNamesTheFlag) {
  const auto second = Endpoint::start(endpoint_->address(), {});
  ASSERT_FALSE(second);
  EXPECT_EQ(second.error().code, EADDRINUSE);
  EXPECT_THAT(second.error().message, HasSubstr("--metrics"));
}

}  // namespace
}  // namespace hither::metrics
