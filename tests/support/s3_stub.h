#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <string>
#include <thread>

#include "base/file.h"

namespace hither {

/// An HTTP/1.1 server on a free loopback port, with a thread for each connection.
class HttpStub {
 public:
  using Headers = std::map<std::string, std::string>;  ///< By name, in lower case.

  struct Request {
    std::string method;
    std::string target;  ///< The path and the query, as they were sent.
    Headers headers;
    std::string body;
  };

  enum class Delivery : std::uint8_t { kWhole, kHalf, kReset, kNever };

  struct Reply {
    int status = 200;
    Headers headers;
    std::string body;
    Delivery delivery = Delivery::kWhole;
  };

  /// An error as S3 words it. `more` is XML.
  static Reply s3_error(int status, const std::string& code, const std::string& more = "");

  /// `answer` is called from many threads at once.
  explicit HttpStub(std::function<Reply(const Request&)> answer);
  ~HttpStub();

  /// http://127.0.0.1:PORT
  [[nodiscard]] const std::string& endpoint() const { return endpoint_; }
  [[nodiscard]] std::uint64_t connections() const { return accepted_; }

 private:
  struct Worker {
    std::atomic<bool> done = false;
    std::jthread thread;
  };

  void accept_all();
  void serve(const Descriptor& socket);

  /// These are false when the connection or the stub has ended.
  bool await(const Descriptor& socket, short events);
  bool receive(const Descriptor& socket, std::string& buffer);
  bool send_all(const Descriptor& socket, std::string_view bytes);
  bool deliver(const Descriptor& socket, const Reply& reply);

  std::function<Reply(const Request&)> answer_;
  Descriptor listener_;
  Descriptor stop_;
  std::string endpoint_;
  std::atomic<std::uint64_t> accepted_ = 0;
  std::list<Worker> workers_;
  std::jthread acceptor_;
};

}  // namespace hither
