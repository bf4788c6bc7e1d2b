<?xml version="1.0" encoding="UTF-8"?>
<!-- A handset calls and hangs up. Keys: domain, dialled (a URI). -->
<scenario name="caller">
  <send retrans="500"><![CDATA[
    INVITE [dialled] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:5060;branch=[branch];rport
    Max-Forwards: 70
    Route: <sip:[remote_ip]:[remote_port];lr>
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <[dialled]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:[local_ip]:5060;transport=[transport]>
    P-Preferred-Identity: <tel:[service]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 40000 RTP/AVP 104
    a=rtpmap:104 AMR-WB/16000
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:5060;branch=[branch];rport
    Max-Forwards: 70
    [routes]
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:5060;branch=[branch];rport
    Max-Forwards: 70
    [routes]
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 2 BYE
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
