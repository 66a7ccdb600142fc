#include "net/control_socket.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include <filesystem>

#include "base/bytes.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::net {
namespace {

constexpr std::chrono::hours kForEver{1};

void echo(ControlLine& line) {
  for (auto message = line.receive(kForEver); message && line.send(*message);) {
    message = line.receive(kForEver);
  }
}

TEST(ControlSocket, CarriesMessagesUnderAVeryLongPath) {
  const TempFolder folder;
  const std::string deep = folder.path(std::string(200, 'a') + "/" + std::string(200, 'b'));
  ASSERT_OK(make_folders(deep));
  const auto server = must(ControlServer::start(deep + "/s", echo));
  ControlLine line = must(ControlLine::connect(deep + "/s"));
  EXPECT_EQ(line.peer_process(), getpid());
  for (const std::string& message : {std::string(), random_bytes(kMiB)}) {
    ASSERT_OK(line.send(message));
    EXPECT_TRUE(must(line.receive(kForEver)) == message);
  }
}

TEST(ControlSocket, IsPrivateAndReplacesALeftover) {
  const TempFolder folder;
  ASSERT_OK(replace_file(folder.path("s"), "left over", 0666));
  const auto server = must(ControlServer::start(folder.path("s"), echo));
  EXPECT_EQ(std::filesystem::status(folder.path("s")).permissions(), std::filesystem::perms{0600});
}

TEST(ControlSocket, IdleCallerHoldsUpNeitherOthersNorTheEnd) {
  const TempFolder folder;
  auto server = must(ControlServer::start(folder.path("s"), echo));
  ControlLine idle = must(ControlLine::connect(folder.path("s")));
  ControlLine busy = must(ControlLine::connect(folder.path("s")));
  ASSERT_OK(busy.send("hello"));
  EXPECT_EQ(must(busy.receive(kForEver)), "hello");
  server.reset();
  EXPECT_ERRNO(idle.receive(kForEver), ECONNRESET);
  EXPECT_ERRNO(ControlLine::connect(folder.path("s")), ENOENT);
}

}  // namespace
}  // namespace hither::net
