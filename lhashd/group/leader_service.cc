#include "lhashd/group/leader_service.h"

#include "common/wire/recovery.pb.h"
#include "lhashd/group/state_copy.h"
#include "lhashd/notary/notary.h"
#include "lhashd/recovery/rows.h"

namespace safius::lhashd {
namespace {

class GatedLink final : public ClientLink {
 public:
  GatedLink(std::shared_ptr<ClientLink> inner, Leadership& leadership)
      : inner_(std::move(inner)), leadership_(leadership) {}

  bool is_open() {
    if (leadership_.check()) return true;
    inner_->disconnect();
    return false;
  }

  void reply_now(const Frame& call, const Message& header,
                 std::span<const ByteView> payload) override {
    if (is_open()) inner_->reply_now(call, header, payload);
  }
  void post_reply(uint16_t method, uint32_t id, const Message& header) override {
    if (is_open()) inner_->post_reply(method, id, header);
  }
  void post_error(uint16_t method, uint32_t id, const Error& error) override {
    if (is_open()) inner_->post_error(method, id, error);
  }
  void post_notice(uint16_t method, const Message& header) override {
    if (is_open()) inner_->post_notice(method, header);
  }
  void disconnect() override { inner_->disconnect(); }
  const PublicKey& key() const override { return inner_->key(); }
  const std::string& name() const override { return inner_->name(); }

 private:
  const std::shared_ptr<ClientLink> inner_;
  Leadership& leadership_;
};

class CopySession final : public ServerSession {
 public:
  CopySession(Core& core, Replica& replica, std::shared_ptr<ClientLink> link)
      : journal_(core.journal),
        source_(core.env.disk, core.config, replica.journal(), *core.notary->ledger),
        link_(std::move(link)) {}

  Status handle(const Frame& frame, Turn&) override {
    if (frame.kind != FrameKind::kCall || frame.method != group::COPY) {
      return fail(Errc::kUnsupported, "a member has no method {}", frame.method);
    }
    // Only the member that has the plan can finish it.
    ASSIGN(const auto acceptance,
           find_report<recovery::Acceptance>(journal_, RecoveryRow::kAcceptance));
    if (acceptance && acceptance->stage() == recovery::Acceptance::RESTARTING) {
      return fail(Errc::kUnavailable, "the leader has yet to finish `safius-admin accept-loss`");
    }
    ASSIGN(const std::string payload, source_.next());
    group::CopyReply reply;
    reply.set_is_last(source_.has_ended());
    link_->reply_now(frame, reply, std::array{bytes_of(payload)});
    return {};
  }

 private:
  Journal& journal_;
  StateSource source_;
  const std::shared_ptr<ClientLink> link_;
};

class GatedSession final : public ServerSession {
 public:
  GatedSession(std::unique_ptr<ServerSession> inner, std::shared_ptr<GatedLink> link,
               LogKeeper& keeper)
      : inner_(std::move(inner)), link_(std::move(link)), keeper_(keeper) {}

  Status handle(const Frame& frame, Turn& turn) override {
    if (!link_->is_open()) return {};
    if (frame.kind == FrameKind::kCall && frame.method == group::LEADER) {
      link_->post_reply(frame.method, frame.id, keeper_.describe());
      return {};
    }
    Status handled = inner_->handle(frame, turn);
    return handled || link_->is_open() ? std::move(handled) : Status();
  }
  size_t reply_bytes(const Frame& frame) const override { return inner_->reply_bytes(frame); }
  void on_disconnect() override { inner_->on_disconnect(); }

 private:
  const std::unique_ptr<ServerSession> inner_;
  const std::shared_ptr<GatedLink> link_;
  LogKeeper& keeper_;
};

class LeaderService final : public Service {
 public:
  LeaderService(Service& inner, Core& core, const GroupJournal::Parts& parts, LogKeeper& keeper)
      : inner_(inner), core_(core), parts_(parts), keeper_(keeper) {}

  // A refusal must come from a state that was still the latest.
  Status admit(const PublicKey& key) override {
    Status admitted = is_member(key) ? Status() : inner_.admit(key);
    TRY(parts_.leadership.check());
    return admitted;
  }

  UserId user_of(const PublicKey& key) override {
    return is_member(key) ? kLhashdUser : inner_.user_of(key);
  }

  std::unique_ptr<ServerSession> open_session(std::shared_ptr<ClientLink> link) override {
    const auto gated = std::make_shared<GatedLink>(std::move(link), parts_.leadership);
    std::unique_ptr<ServerSession> session =
        is_member(gated->key()) ? std::make_unique<CopySession>(core_, parts_.replica, gated)
                                : inner_.open_session(gated);
    if (!session) return nullptr;
    return std::make_unique<GatedSession>(std::move(session), gated, keeper_);
  }

 private:
  bool is_member(const PublicKey& key) const { return key == core_.self.identity.public_key(); }

  Service& inner_;
  Core& core_;
  const GroupJournal::Parts parts_;
  LogKeeper& keeper_;
};

}  // namespace

std::unique_ptr<Service> make_leader_service(Service& inner, Core& core,
                                             const GroupJournal::Parts& parts, LogKeeper& keeper) {
  return std::make_unique<LeaderService>(inner, core, parts, keeper);
}

}  // namespace safius::lhashd
