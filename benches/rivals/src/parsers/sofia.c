/* Sofia-SIP parses each header field that its message class knows, so each kind of work has a class
 * that knows no more than it needs. It always copies the message, and parses the Request-URI. */

#include <stdbool.h>
#include <stddef.h>

#include <sofia-sip/msg.h>
#include <sofia-sip/msg_mclass.h>
#include <sofia-sip/sip_header.h>
#include <sofia-sip/sip_util.h>

/* `Callbacks` in sofia.rs. */
struct answers {
  void *to;
  void (*string)(void *to, char const *string);
  void (*bytes)(void *to, char const *bytes, size_t length);
  void (*number)(void *to, unsigned long number);
  void (*uri)(void *to, url_t const *uri);
};

msg_mclass_t *shim_class(bool proxy_fields) {
  static char const *const names[] = {
      "Content-Length:", "Via:", "From:", "To:", "Call-ID:", "CSeq:", "Max-Forwards:", "Route:",
  };
  msg_mclass_t const *full = sip_default_mclass();
  msg_mclass_t *class = msg_mclass_clone(full, 0, msg_mclass_empty);
  size_t count = proxy_fields ? sizeof names / sizeof *names : 1;
  for (size_t i = 0; class && i < count; i++) {
    isize_t value_start;
    if (msg_mclass_insert(class, msg_find_hclass(full, names[i], &value_start)) < 0) return NULL;
  }
  return class;
}

static void put(struct answers const *answers, char const *string) {
  if (string) answers->string(answers->to, string);
}

static void put_uri(struct answers const *answers, url_t const *uri) {
  put(answers, uri->url_user);
  put(answers, uri->url_host);
  put(answers, uri->url_port);
}

bool shim_framing(msg_mclass_t const *class, char const *bytes, size_t length,
                  struct answers const *answers) {
  msg_t *message = msg_make(class, 0, bytes, length);
  sip_t const *sip = sip_object(message);
  bool is_whole = sip && !sip->sip_error && (sip->sip_request || sip->sip_status) &&
                  sip->sip_content_length;
  if (is_whole) {
    if (sip->sip_request) {
      put(answers, sip->sip_request->rq_method_name);
      answers->uri(answers->to, sip->sip_request->rq_url);
    } else {
      answers->number(answers->to, sip->sip_status->st_status);
      put(answers, sip->sip_status->st_phrase);
    }
    for (sip_unknown_t const *field = sip->sip_unknown; field; field = field->un_next) {
      put(answers, field->un_name);
      put(answers, field->un_value);
    }
    /* It is the last field of each message. */
    put(answers, sip->sip_content_length->l_common->h_class->hc_name);
    answers->number(answers->to, sip->sip_content_length->l_length);
    sip_payload_t const *body = sip->sip_payload;
    answers->bytes(answers->to, body ? body->pl_data : "", body ? body->pl_len : 0);
  }
  msg_destroy(message);
  return is_whole;
}

bool shim_proxy_fields(msg_mclass_t const *class, char const *bytes, size_t length,
                       struct answers const *answers) {
  msg_t *message = msg_make(class, 0, bytes, length);
  sip_t const *sip = sip_object(message);
  bool is_whole = sip && !sip->sip_error && (sip->sip_request || sip->sip_status) && sip->sip_via &&
                  sip->sip_from && sip->sip_to && sip->sip_call_id && sip->sip_cseq;
  if (is_whole) {
    if (sip->sip_request) {
      put(answers, sip->sip_request->rq_method_name);
      put_uri(answers, sip->sip_request->rq_url);
    } else {
      answers->number(answers->to, sip->sip_status->st_status);
    }
    put(answers, sip_via_transport(sip->sip_via));
    put(answers, sip->sip_via->v_host);
    put(answers, sip->sip_via->v_port);
    put(answers, sip->sip_via->v_branch);
    put_uri(answers, sip->sip_from->a_url);
    put(answers, sip->sip_from->a_tag);
    put_uri(answers, sip->sip_to->a_url);
    put(answers, sip->sip_to->a_tag);
    put(answers, sip->sip_call_id->i_id);
    answers->number(answers->to, sip->sip_cseq->cs_seq);
    put(answers, sip->sip_cseq->cs_method_name);
    if (sip->sip_max_forwards) answers->number(answers->to, sip->sip_max_forwards->mf_count);
    for (sip_route_t const *route = sip->sip_route; route; route = route->r_next)
      put_uri(answers, route->r_url);
  }
  msg_destroy(message);
  return is_whole;
}
